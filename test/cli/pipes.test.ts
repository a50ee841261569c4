import { describe, expect, test } from "vitest";
import { bodyToJson } from "#internal/cli/body-json";
import { eventually } from "../support/brokers";
import {
  commandRig,
  environment,
  HOSTILE,
  HOSTILE_SHOWN,
  jsonLines,
  linesOf,
  scratchFile,
} from "../support/cli";
import { CLI, run } from "../support/processes";

/** Lines that together are far more than the system's buffers hold. */
const MANY = Array.from({ length: 4000 }, (_, at) => String(at).padEnd(1000, "."));

async function filledRig() {
  const rig = await commandRig();
  for (const line of MANY) rig.client.post("jobs", line);
  await rig.client.confirm();
  return rig;
}

function shell(url: string, script: string) {
  const prelude = `set -o pipefail; headrace() { "${process.execPath}" "${CLI}" "$@"; }`;
  const env = environment({ HEADRACE_URL: url });
  return run("bash", ["-c", `${prelude}; ${script}`], { env }).exited;
}

describe("send", () => {
  test("takes each line but the empty ones, the last without its newline", async () => {
    const { feed, drain } = await commandRig();
    const result = await feed("\ufeffone\r\n\n two\t\nZoë", "send", "jobs");
    expect(result).toMatchObject({ code: 0, stdout: "", stderr: "" });
    expect(await drain("jobs")).toEqual(["one", " two\t", "Zoë"]);
  });

  test.each([
    ["invalid UTF-8", Buffer.from('"caf\xe9"', "latin1"), /not UTF-8/],
    ["invalid JSON", "{oops", /not valid JSON/],
    ["too large a body", `"${"x".repeat(200)}"`, /maxMessageBytes of 100/],
  ])("stops at %s, having sent the lines before it", async (_, bad, cause) => {
    const { feed, drain } = await commandRig({ maxMessageBytes: 100 });
    const input = Buffer.concat(["1\n\n2\n", bad, "\n3\n"].map((part) => Buffer.from(part)));
    const { code, stderr } = await feed(input, "send", "jobs", "--json");
    expect(code).toBe(2);
    expect(stderr).toMatch(/^headrace: line 4: .* All before it were sent/);
    expect(stderr).toMatch(cause);
    expect(await drain("jobs")).toEqual([1, 2]);
  });

  test("refuses a line that never ends, a folder, and an argument that is not UTF-8", async () => {
    const { url, start, drain } = await commandRig({ maxMessageBytes: 100 });
    const endless = start("send", "jobs");
    endless.child.stdin.write(`first\n${"x".repeat(5000)}`);
    const results = await Promise.all([
      endless.exited,
      shell(url, "headrace send jobs < ."),
      shell(url, String.raw`headrace send jobs fine $'caf\xe9'`),
    ]);
    expect(results).toMatchObject([
      { code: 2, stderr: expect.stringContaining("line 2: it has no end") },
      { code: 2, stderr: expect.stringContaining("is a folder") },
      { code: 2, stderr: expect.stringContaining("body 2: it is not UTF-8") },
    ]);
    expect(await drain("jobs")).toEqual(["first"]);
  });

  test("stops reading while the channel is full, and loses nothing", async () => {
    const { broker, start } = await commandRig({ capacity: 100 });
    const sender = start("send", "jobs");
    sender.child.stdin.end(MANY.join("\n"));
    await eventually(async () => expect((await broker.stats()).waiting).toBeGreaterThan(0));
    const receiver = start("receive", "jobs", "--text", "--count", String(MANY.length));
    receiver.child.stdout.pause();
    await eventually(async () => expect((await broker.stats()).consumed).toBeGreaterThan(0));
    expect(sender.child.stdin.writableFinished).toBe(false);

    receiver.child.stdout.resume();
    expect(await sender.exited).toMatchObject({ code: 0, stderr: "" });
    expect(linesOf((await receiver.exited).stdout)).toEqual(MANY);
  });

  test("says how far it got when the channel stays full", async () => {
    const { feed, finish, drain } = await commandRig({
      channels: [{ match: "*", capacity: 2 }],
    });
    const refused = await finish("send", "jobs", "--no-wait", "a", "b", "c", "d");
    expect(refused).toMatchObject({ code: 1, stderr: expect.stringMatching(/body 3: .* full/) });
    const expired = await feed("e\nf\n", "send", "jobs", "--ttl", "50ms");
    expect(expired).toMatchObject({ code: 1, stderr: expect.stringMatching(/after line 1: /) });
    expect(await drain("jobs")).toEqual(["a", "b"]);
  });

  test("says how far it got when a signal ends it", async () => {
    const { broker, start } = await commandRig({ capacity: 1 });
    const { child, exited } = start("send", "jobs", "--no-wait");
    child.stdin.write("a\n");
    await eventually(async () => expect((await broker.stats()).queued).toBe(1));
    child.kill("SIGINT");
    // The signal may overtake the confirmation.
    const stderr = expect.stringMatching(/stopped: line [12] and those after it/);
    expect(await exited).toMatchObject({ signal: "SIGINT", stderr });
  });
});

describe("receive", () => {
  test("--count takes no more, and --timeout fails only short of a count", async () => {
    const { client, finish } = await commandRig();
    for (const id of [1, 2, 3]) await client.send("jobs", { id });
    expect(await finish("receive", "jobs", "--count", "1")).toMatchObject({
      code: 0,
      stdout: '{"id":1}\n',
    });
    const short = await finish("receive", "jobs", "--envelope", "--count=3", "--timeout=2s");
    expect(short).toMatchObject({ code: 4, stderr: expect.stringContaining("Got 2 of 3") });
    expect(jsonLines(short.stdout)).toMatchObject([
      { channel: "jobs", deliveries: 1, body: { id: 2 } },
      { channel: "jobs", deliveries: 1, body: { id: 3 } },
    ]);
    expect(await finish("receive", "jobs", "--timeout=10ms")).toMatchObject({ code: 0 });
  });

  test("into `head -1`, says how many it took and leaves the rest", async () => {
    const { url, depth } = await filledRig();
    const { code, stdout, stderr } = await shell(url, "headrace receive jobs --text | head -1");
    expect({ code, stdout }).toEqual({ code: 0, stdout: `${MANY[0]}\n` });
    const taken = Number(/Messages taken: (\d+)/.exec(stderr)![1]);
    expect(taken).toBeLessThan(MANY.length / 2);
    expect(await depth("jobs")).toBe(MANY.length - taken);
    expect(stderr).toContain("goes back as failed attempt 1");
  });

  test.runIf(process.platform === "linux")(
    "into a send that finds no broker, fails and loses nothing",
    async () => {
      const { url, client, drain } = await commandRig();
      for (const id of [1, 2, 3]) await client.send("failed", id);
      const wrong = `--url ipc://${scratchFile("absent.sock")} --connect-timeout 500ms`;
      const { stdout, stderr } = await shell(
        url,
        `headrace receive failed --timeout 100ms | headrace send jobs ${wrong}; echo \${PIPESTATUS[@]}`,
      );
      expect(stdout).toBe("1 3\n");
      expect(stderr).toContain("the reader left without reading a message");
      expect((await drain("failed")).sort()).toEqual([1, 2, 3]);
    },
  );

  test.each(["SIGINT", "SIGTERM"] as const)(
    "with a stalled reader, stops on %s and leaves what it has not written",
    async (signal) => {
      const { broker, client, start, depth } = await filledRig();
      const { child, exited } = start("receive", "jobs", "--text");
      child.stdout.pause();
      await eventually(async () => expect((await broker.stats()).consumed).toBeGreaterThan(0));
      child.kill(signal);
      const { code, stdout } = await exited;
      const written = linesOf(stdout);
      expect(code).toBe(0);
      expect(written).toEqual(MANY.slice(0, written.length));
      // The line that it gave up on may yet have got through.
      const taken = MANY.length - (await depth("jobs"));
      expect([written.length, written.length - 1]).toContain(taken);
      expect((await client.receive("jobs")).body).toBe(MANY[taken]);
    },
  );

  test("writes the entries of a map whose keys fit no object", () => {
    const body = { byDigest: new Map([[Buffer.of(255), 1n]]) };
    expect(bodyToJson(body)).toBe('{"byDigest":{"$map":[[{"$bytes":"/w=="},{"$bigint":"1"}]]}}');
  });

  test("into send, moves bodies that JSON lacks unchanged", async () => {
    const { url, client, drain } = await commandRig();
    const odd = { at: new Date(5), id: 2n ** 60n, ratio: NaN, own: { $bytes: "no" } };
    const bodies = [Buffer.from([0, 255]), odd, null, "", HOSTILE];
    for (const body of bodies) await client.send("failed", body);
    const script = "headrace receive failed --count 5 | headrace send jobs --json";
    expect(await shell(url, script)).toMatchObject({ code: 0, stderr: "" });
    expect(await drain("jobs")).toEqual(bodies);
  });

  test("shows control characters as escapes, tabs apart", async () => {
    const { client, finish } = await commandRig();
    await client.send("text", `a\tb${HOSTILE}`);
    await client.send("json", { [HOSTILE]: HOSTILE });
    const [text, json] = await Promise.all([
      finish("receive", "text", "--count=1", "--text"),
      finish("receive", "json", "--count=1"),
    ]);
    expect(text.stdout).toBe(`a\tb${HOSTILE_SHOWN}\n`);
    expect(json.stdout).toMatch(/^[ -~]+\n$/);
    expect(JSON.parse(json.stdout)).toEqual({ [HOSTILE]: HOSTILE });
  });
});

test("subscribe prints what send --group sends", async () => {
  const { broker, start, finish } = await commandRig();
  const subscriber = start("subscribe", "prices.*", "--envelope");
  await eventually(async () => expect((await broker.stats()).subscriptions).toBe(1));
  await finish("send", "prices.tin", "--group", "--json", "1", "-2");
  await subscriber.printed(/-2/);
  subscriber.child.kill("SIGTERM");
  const { code, stdout } = await subscriber.exited;
  expect(code).toBe(0);
  expect(jsonLines(stdout)).toMatchObject([1, -2].map((body) => ({ group: "prices.tin", body })));
});

test("request prints each reply, and tells failures apart by its exit code", async () => {
  const { client, finish } = await commandRig();
  await client.respond("each", async function* (items: unknown[]) {
    yield* items;
  });
  await client.respond("broken", () => Promise.reject(new Error(HOSTILE)));
  const results = await Promise.all([
    finish("request", "each", "--json", '[1, "two"]', "--timeout=30s"),
    finish("request", "broken", "--timeout=30s"),
    finish("request", "nobody", "--timeout=30s"),
  ]);
  expect(results).toMatchObject([
    { code: 0, stdout: '1\n"two"\n' },
    { code: 1, stderr: expect.stringMatching(/^[ -~]*\\u001b\[2J[ -~]*\n$/) },
    { code: 4, stderr: expect.stringContaining('Nobody responds to "nobody"') },
  ]);
});
