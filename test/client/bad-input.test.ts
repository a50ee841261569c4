import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { Broker, connect } from "headrace";
import { describe, expect, onTestFinished, test } from "vitest";
import { closing, startBroker, TRANSPORTS } from "../support/brokers";
import { expectError, startPair } from "../support/messages";
import { IS_WINDOWS } from "../support/platform";

async function socketUrl() {
  const folder = await mkdtemp(join(tmpdir(), "headrace-"));
  onTestFinished(() => rm(folder, { recursive: true }));
  return `ipc://${join(folder, "broker.sock")}`;
}

async function expectUsable(client) {
  await client.send("check", "fine");
  expect((await client.receive("check")).body).toBe("fine");
}

test("connect with nobody listening is UNREACHABLE", async () => {
  const url = await socketUrl();
  await expectError(connect(url, { timeoutMs: 100 }), "UNREACHABLE", url);
});

test("a taken port or path is ADDRESS_IN_USE, and its holder goes on", async () => {
  const { broker } = await startBroker("tcp", { listen: ["tcp://127.0.0.1:0", await socketUrl()] });
  expect(broker.endpoints).toHaveLength(2);
  for (const url of broker.endpoints) {
    await expectError(Broker.start({ listen: [url] }), "ADDRESS_IN_USE", url);
    await expectUsable(closing(await connect(url)));
  }
});

test.each([
  ["127.0.0.1:0", "must start with"],
  ["tcp://127.0.0.1", "a host and a port"],
  ["tcp://127.0.0.1:65536", "over 65535"],
  ["tcp://[127.0.0.1]:0", "brackets"],
  ["ipc://", "path"],
  [`ipc:///${"x".repeat(IS_WINDOWS ? 40_000 : 200)}`, "bytes"],
])("malformed address %# is refused", async (url, problem) => {
  await expectError(connect(url), "INVALID_OPTION", problem);
  await expectError(Broker.start({ listen: [url] }), "INVALID_OPTION", problem);
});

test.each([
  [{ capasity: 1 }, 'did you mean "capacity"'],
  [{ ttl: 1 }, 'did you mean "ttlMs"'],
  [{ channels: [{ match: "a", overflo: "refuse" }] }, /channels\[0\].*"overflow"/],
  [{ channels: [{ match: "a*b" }] }, "only come last"],
  [{ channels: [{ match: "a", deadLetter: "a" }] }, "its own dead-letter"],
  [{ capacity: 0 }, "capacity: expected a whole number"],
  [{ ttlMs: NaN }, "ttlMs: expected milliseconds"],
  [null, "expected an object"],
])("broker options %j are refused", async (options, problem) => {
  await expectError(Broker.start(options), "INVALID_OPTION", problem);
});

describe.each(TRANSPORTS)("over %s", (transport) => {
  test("every method refuses a bad name", async () => {
    const { a } = await startPair(transport);
    const methods = [
      (name) => a.send(name, 0),
      (name) => a.post(name, 0),
      (name) => a.groupSend(name, 0),
      (name) => a.groupPost(name, 0),
      (name) => a.subscribe(name),
      (name) => a.subscribeGroup(name),
      (name) => a.receive(name),
      (name) => a.groupAdd("room", name),
      (name) => a.groupDiscard(name, "jobs"),
      (name) => a.groupMembers(name),
      (name) => a.respond(name, () => 0),
      (name) => a.request(name, 0),
      (name) => a.requestStream(name, 0).next(),
      (name) => a.purge(name),
    ];
    for (const name of [undefined, 7, "", "a*b", "a\nb", "\ud800", "é".repeat(128)]) {
      for (const method of methods) await expectError(() => method(name), "INVALID_NAME", "255");
    }
    await expectError(() => a.newChannel("a!b"), "INVALID_NAME", "prefix");
    await expectUsable(a);
  });

  test("an oversized or unencodable body is refused at the sender", async () => {
    const { a } = await startPair(transport, { maxMessageBytes: 1000 });
    for (const method of ["send", "post", "groupSend", "request"]) {
      await expectError(
        () => a[method]("jobs", new Uint8Array(1001)),
        "MESSAGE_TOO_LARGE",
        /1001.*1000/,
      );
      await expectError(
        () => a[method]("jobs", { list: [new Map()] }),
        "INVALID_BODY",
        'body["list"][0]',
      );
    }
    await a.send("jobs", new Uint8Array(1000));
    expect(await a.stats()).toMatchObject({ accepted: 1, refused: 0 });
  });

  test("a misspelt option is refused, naming the nearest", async () => {
    const { a, client } = await startPair(transport);
    for (const [call, nearest] of [
      [() => client({ timeout: 1 }), "timeoutMs"],
      [() => a.send("jobs", 0, { wiat: true }), "wait"],
      [() => a.post("jobs", 0, { ttl: 1 }), "ttlMs"],
      [() => a.subscribe("jobs", { prefech: 1 }), "prefetch"],
      [() => a.subscribe("jobs", () => {}, { concurency: 1 }), "concurrency"],
      [() => a.receive("jobs", { singal: 1 }), "signal"],
      [() => a.request("jobs", 0, { timeout: 1 }), "timeoutMs"],
      [() => a.listChannels({ mach: "a" }), "match"],
      [() => a.close({ timeout: 1 }), "timeoutMs"],
    ])
      await expectError(call, "INVALID_OPTION", `did you mean "${nearest}"`);
    await expectUsable(a);
  });
});
