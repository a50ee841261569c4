import { expect, test } from "vitest";
import { eventually } from "../support/brokers";
import { expectError, gate, range, statsReach } from "../support/messages";
import { bytes, nodePeer, pythonPeer, startGateway } from "../support/zeromq";

test.each([
  ["a REQ that correlates", "REQ", { correlate: true, relaxed: true }, []],
  ["a DEALER with an empty delimiter", "DEALER", {}, [""]],
  ["a DEALER without one", "DEALER", {}, []],
  ["a proxy's DEALER", "DEALER", {}, ["hop 1", "hop 2", ""]],
])(
  "%s gets its envelope back, and the responder does not see it",
  async (_, type, options, envelope) => {
    const { client, join } = await startGateway("router");
    await client.respond("work", (body) => `${Buffer.isBuffer(body)} ${body}`);
    const peer = await join(nodePeer(type, options));
    await peer.send(...envelope, "hello");
    expect(await peer.receive()).toEqual([...envelope, "true hello"]);
  },
);

test("a DEALER has at most 64 requests open, and gets its replies in order", async () => {
  const { client, join } = await startGateway("router", { json: true, timeoutMs: 60_000 });
  const first = gate();
  let asked = 0;
  await client.respond("work", async (number) => {
    asked++;
    if (number === 0) await first.opened;
    return number;
  });
  const peer = await join(nodePeer("DEALER"));
  for (const number of range(300)) await peer.send(String(number));
  await eventually(() => expect(asked).toBe(64));
  await client.stats();
  expect(asked).toBe(64);
  first.open();
  for (const number of range(300)) expect(await peer.receive()).toEqual([String(number)]);
});

test("each failure is answered with ERROR, a code and a message", async () => {
  const { client, join } = await startGateway("router", { json: true });
  const peer = await join(nodePeer("REQ"));
  const ask = (text: string) => peer.send(text).then(peer.receive);
  const failure = (code: string, text: string) => ["ERROR", code, expect.stringContaining(text)];
  expect(await ask("1")).toEqual(failure("NO_RESPONDER", "work"));
  await client.respond("work", (body) => {
    if (body === "throw") throw new Error("No such user");
  });
  expect(await ask('"throw"')).toEqual(failure("REMOTE_ERROR", "No such user"));
  expect(await ask("{")).toEqual(failure("INVALID_BODY", "not JSON"));
  expect(await ask("1")).toEqual([""]);
});

test("a request ends at timeoutMs", async () => {
  const { client, join } = await startGateway("router", { timeoutMs: 20 });
  await client.respond("work", () => gate().opened);
  const peer = await join(nodePeer("REQ"));
  await peer.send("slow");
  expect(await peer.receive()).toEqual(["ERROR", "TIMEOUT", expect.any(String)]);
});

test("a REQ that leaves cancels its request", async () => {
  const { client, join, reaches } = await startGateway("router", { timeoutMs: 80_000 });
  const signals = [];
  await client.respond("work", (_, { signal }) => (signals.push(signal), gate().opened));
  const peer = await join(nodePeer("REQ"));
  await peer.send("slow");
  await eventually(() => expect(signals).toHaveLength(1));
  peer.socket.close();
  await eventually(() => expect(signals[0].aborted).toBe(true));
  await reaches({ dropped: 1 });
});

test("close waits for the reply to a REQ", async () => {
  const { broker, client, join } = await startGateway("router", { timeoutMs: 60_000 });
  const [asked, answer] = [gate(), gate()];
  await client.respond("work", () => (asked.open(), answer.opened.then(() => "done")));
  const peer = await join(nodePeer("REQ"));
  await peer.send("slow");
  await asked.opened;
  const closed = broker.close({ timeoutMs: 30_000 });
  answer.open();
  expect(await peer.receive()).toEqual(["done"]);
  await closed;
});

test("a REP that dies fails its request at once, and leaves no responder", async () => {
  const { broker, client, join } = await startGateway("dealer");
  await expectError(client.request("work", "x"), "NO_RESPONDER");
  const peer = await join(pythonPeer("REP"));
  await statsReach(broker, { subscriptions: 1 });
  const failed = expectError(client.request("work", "x"), "REMOTE_ERROR", /left before it replied/);
  await peer.receive();
  peer.child.kill("SIGKILL");
  await failed;
  await expectError(client.request("work", "x"), "NO_RESPONDER");
});

test("a REP's late reply goes to no other caller, and an idle REP serves meanwhile", async () => {
  const { broker, client, join } = await startGateway("dealer");
  const slow = await join(nodePeer("REP"));
  await statsReach(broker, { subscriptions: 1 });
  const caller = new AbortController();
  const abandoned = client.request("work", "first", { signal: caller.signal });
  await slow.receive();
  caller.abort();
  await expect(abandoned).rejects.toThrow();
  const second = client.request("work", "second");
  const idle = await join(nodePeer("REP"));
  expect(await idle.receive()).toEqual(["second"]);
  await slow.send("for the first");
  await idle.send("for the second");
  expect(await second).toEqual(bytes("for the second"));
});

test("close does not wait for a REP whose caller has given up", async () => {
  const { broker, client, join } = await startGateway("dealer");
  const peer = await join(nodePeer("REP"));
  await statsReach(broker, { subscriptions: 1 });
  const caller = new AbortController();
  const abandoned = client.request("work", "x", { signal: caller.signal });
  await peer.receive();
  caller.abort();
  await expect(abandoned).rejects.toThrow();
  await expect(broker.close({ timeoutMs: 3_600_000 })).resolves.toBeUndefined();
});

test.each(["ROUTER", "DEALER"])("a %s serves as a REP does", async (type) => {
  const { broker, client, join } = await startGateway("dealer", { json: true });
  const peer = await join(nodePeer(type));
  await statsReach(broker, { subscriptions: 1 });
  const serve = async (reply: string) => peer.send(...(await peer.receive()).slice(0, -1), reply);
  const [reply] = await Promise.all([client.request("work", 1), serve('{"ok":true}')]);
  expect(reply).toEqual({ ok: true });
  await Promise.all([
    expectError(client.request("work", 1), "REMOTE_ERROR", /not JSON/),
    serve("{"),
  ]);
});
