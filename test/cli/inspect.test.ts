import { expect, test } from "vitest";
import { eventually } from "../support/brokers";
import { commandRig, environment, headrace, jsonLines, scratchFile } from "../support/cli";
import { CLI, run } from "../support/processes";

const IN_TERMINAL =
  "import os, pty, sys; sys.exit(os.waitstatus_to_exitcode(pty.spawn(sys.argv[1:])))";

/** A deep channel, a consumer that never acknowledges, and a channel that has dropped two. */
async function busyRig() {
  const rig = await commandRig({
    channels: [{ match: "latest", capacity: 1, overflow: "dropOldest" }],
  });
  const { client } = rig;
  await client.subscribe("stuck", { ack: true });
  for (const channel of ["deep\u202e", "latest"]) {
    for (const body of [1, 2, 3]) await client.send(channel, body);
  }
  for (const body of [1, 2]) await client.send("stuck", body);
  await client.groupAdd("room\u2066", "member");
  return rig;
}

test("stats, channels and groups print tables or JSON, with names escaped", async () => {
  const { finish } = await busyRig();
  const [stats, statsJson, channels, channelsJson, groups] = await Promise.all([
    finish("stats"),
    finish("stats", "--json"),
    finish("channels"),
    finish("channels", "d*", "--json"),
    finish("groups"),
  ]);
  expect(stats.stdout).toMatch(/^ *8 {2}accepted$/m);
  expect(JSON.parse(statsJson.stdout)).toMatchObject({ accepted: 8, dropped: 2 });
  expect(channels.stdout).toMatch(/^DEPTH.*\n +3 .* deep\\u202e\n +1 .* latest\n +2 .* stuck\n$/);
  expect(channelsJson.stdout).toContain("deep\\u202e");
  expect(jsonLines(channelsJson.stdout)).toMatchObject([{ name: "deep\u202e", depth: 3 }]);
  expect(groups.stdout).toBe("MEMBERS  GROUP\n      1  room\\u2066\n");
});

test("channels lists more than a page", async () => {
  const { client, finish } = await commandRig();
  for (let id = 0; id < 2500; id++) client.post(`jobs.${id}`, id);
  await client.confirm();
  const rows = jsonLines((await finish("channels", "--json")).stdout);
  expect(new Set(rows.map(({ name }) => name)).size).toBe(2500);
});

test("purge removes one channel, and more only with --all", async () => {
  const { finish, depth } = await busyRig();
  const results = await Promise.all([
    finish("purge"),
    finish("purge", "d*"),
    finish("purge", "latest"),
  ]);
  expect(results).toMatchObject([{ code: 2 }, { code: 2 }, { stdout: "Purged 1 message.\n" }]);
  expect((await finish("purge", "d*", "--all", "--json")).stdout).toBe('{"purged":3}\n');
  expect(await depth("stuck")).toBe(2);
});

test("top --json gives rates, depths, drops and the slowest consumers", async () => {
  const { client, start } = await busyRig();
  const { child, output, printed, exited } = start("top", "--json", "--interval=50ms");
  await printed(/\n/);
  expect(jsonLines(output.stdout)[0]).toMatchObject({
    stats: { dropped: 2 },
    perSecond: { accepted: 0, dropped: 0 },
    deepest: [{ name: "deep\u202e", depth: 3 }, { name: "stuck" }, { name: "latest" }],
    slowest: [{ name: "stuck" }],
  });
  await client.send("latest", 4);
  const { perSecond } = await eventually(() => {
    const view = jsonLines(output.stdout).find(({ stats }) => stats.dropped === 3);
    expect(view).toBeDefined();
    return view;
  });
  expect(perSecond.dropped).toBe(perSecond.accepted);
  expect(perSecond.dropped).toBeGreaterThan(0);
  child.kill("SIGINT");
  expect(await exited).toMatchObject({ code: 0, stderr: "" });
});

test("top prints plain text to a pipe, and takes and restores a terminal", async () => {
  const { url, finish } = await busyRig();
  const live = run("python3", ["-c", IN_TERMINAL, process.execPath, CLI, "top"], {
    env: environment({ HEADRACE_URL: url }),
  });
  const plain = await finish("top", "--count=1");
  expect(plain.stdout).toMatch(/^[ -~\n]+$/);
  expect(plain.stdout).toMatch(/ 2 {2}dropped\n[^]*Slowest consumers\n.*\n.* stuck\n/);

  await live.printed(/Slowest consumers[^]* stuck/);
  live.child.stdin.write("q");
  const { code, stdout } = await live.exited;
  expect(code).toBe(0);
  expect(stdout).toContain("deep\\u202e");
  expect(stdout.startsWith("\x1b[?1049h\x1b[?25l")).toBe(true);
  expect(stdout.endsWith("\x1b[?25h\x1b[?1049l")).toBe(true);
});

test("help exits with 0, a mistake with 2, and no broker with 3", async () => {
  const HEADRACE_URL = `ipc://${scratchFile("absent.sock")}`;
  const results = await Promise.all(
    [["--help"], ["sned\x1b"], ["send", "a\x9b", "x"], ["stats", "--connect-timeout=50ms"]].map(
      (args) => headrace(args, { HEADRACE_URL }).exited,
    ),
  );
  expect(results).toMatchObject([
    { code: 0, stdout: expect.stringMatching(/subscribe[^]*Exit codes/) },
    { code: 2, stderr: expect.stringContaining("unknown command 'sned\\u001b'") },
    { code: 2, stderr: expect.stringContaining('Invalid name "a\\u009b"') },
    { code: 3, stderr: expect.stringContaining(`No broker answered at ${HEADRACE_URL}`) },
  ]);
});
