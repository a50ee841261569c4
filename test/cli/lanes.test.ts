import { expect, test } from "vitest";
import { commandRig, headrace, HOSTILE, jsonLines, linesOf, scratchFile } from "../support/cli";
import { statsReach } from "../support/messages";

const cellsOf = (text: string) => linesOf(text).map((line) => line.trim().split(/ {2,}/));

test("send gives a lane and a priority, which peek, show, retry and --envelope keep", async () => {
  const { client, feed, finish } = await commandRig({
    channels: [{ match: "jobs", deadLetter: "jobs.failed" }],
  });
  const lane = `*${HOSTILE}`;
  const sent = await Promise.all([
    feed("a\nb\n", "send", "piped", "--lane", lane, "--priority", "-5"),
    finish("send", "jobs", "c", "--key=k", "--lane=007", "--priority=+10"),
  ]);
  expect(sent).toMatchObject([{ code: 0 }, { code: 0 }]);
  const worker = await client.subscribe("jobs", (job) => job.nack({ final: true }), { ack: true });
  await statsReach(client, { deadLettered: 1 });
  await worker.unsubscribe();

  const [peeked] = await Promise.all([finish("peek", "piped"), finish("retry", "jobs", "k")]);
  expect(peeked.stdout).toMatch(/^[ -~\n]+$/);
  expect(jsonLines(peeked.stdout)).toMatchObject([
    { lane, priority: -5, body: "a" },
    { lane, priority: -5, body: "b" },
  ]);
  await client.send("piped", "plain");
  const [shown, taken] = await Promise.all([
    finish("show", "jobs", "k"),
    finish("receive", "piped", "--envelope", "--count=2"),
  ]);
  expect(jsonLines(shown.stdout)).toMatchObject([{ lane: "007", priority: 10 }]);
  const [plain, laned] = jsonLines(taken.stdout);
  expect(Object.keys(plain).join()).toBe("channel,group,deliveries,key,sentAt,body");
  expect(laned).toMatchObject({ lane, priority: -5, body: "a" });
});

test.each([
  [["--priority", "-11"], "--priority: expected a whole number from -10 to 10"],
  [["--priority", "high"], '--priority: expected a whole number, not "high"'],
  [["--lane", ""], "--lane: expected"],
  [["--lane", "a", "--group"], "cannot be used with"],
] as const)("send refuses %j before it connects", async (flags, problem) => {
  const url = `ipc://${scratchFile("none.sock")}`;
  const refused = await headrace(["send", "jobs", "x", "--url", url, ...flags]).exited;
  expect(refused).toMatchObject({ code: 2, stderr: expect.stringContaining(problem) });
});

test("a pause and a limit show in channels, top and peek", async () => {
  const { client, finish } = await commandRig({
    channels: [{ match: "hooks", lanes: { concurrency: 1 } }],
  });
  for (const lane of ["a", "a", "a", "b"]) await client.send("hooks", 0, { lane });
  await client.subscribe("hooks", { ack: true }).then(async (jobs) => {
    const iterator = jobs[Symbol.asyncIterator]();
    await iterator.next();
  });
  await client.send("mail", 0);
  await client.send("mail", 0, { delayMs: 3_600_000 });
  await client.send("plain", 0);
  expect(
    await Promise.all([finish("pause", "mail"), finish("pause", "typo", "--json")]),
  ).toMatchObject([
    { code: 0, stdout: 'Paused "mail".\n', stderr: "" },
    { code: 0, stdout: '{"paused":true}\n', stderr: expect.stringContaining("check the name") },
  ]);
  await client.subscribe("mail", () => {});

  const [listed, plain, top, peeked] = await Promise.all([
    finish("channels"),
    finish("channels", "plain"),
    finish("top", "--count=1", "--interval=10ms"),
    finish("peek", "mail"),
  ]);
  const held = [
    ["LANES", "HELD BACK", "BY", "CHANNEL"],
    ["2", "2", "lanes.concurrency", "hooks"],
    ["-", "1", "pause", "mail"],
    ["-", "-", "-", "plain"],
    ["-", "0", "pause", "typo"],
  ];
  expect(cellsOf(listed.stdout).map((cells) => cells.slice(5))).toEqual(held);
  expect(cellsOf(plain.stdout)[0].slice(4)).toEqual(["OLDEST", "CHANNEL"]);
  const [, section, , slowest] = top.stdout.split(
    /^(?:Paused or held back|Deepest.*|Slowest.*)\n/m,
  );
  expect(cellsOf(section).slice(0, -1)).toEqual([held[0], held[2], held[4], held[1]]);
  expect(slowest).not.toContain("mail");
  expect(jsonLines(peeked.stdout).map(({ heldBackBy }) => heldBackBy)).toEqual([
    "pause",
    undefined,
  ]);

  expect(await finish("resume", "mail")).toMatchObject({ code: 0, stdout: 'Resumed "mail".\n' });
  await statsReach(client, { consumed: 1 });
});

test("the config file spells a rate's time as a duration, and a contradiction names its line", async () => {
  const config = scratchFile(
    "headrace.json",
    `{ "channels": [{ "match": "hooks",
       "rate": { "max": 10, "perMs": "1m" },
       "lanes": { "rate": { "max": 20, "perMs": "60s" } } }] }`,
  );
  expect(await headrace(["serve", "--check", "--config", config]).exited).toMatchObject({
    code: 2,
    stderr: expect.stringMatching(/line 3: channels\[0\]\.lanes\.rate: .* 10 in 60000 ms/),
  });
});
