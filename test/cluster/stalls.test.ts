import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { eventually } from "../support/brokers";
import {
  block,
  collect,
  expectError,
  gate,
  range,
  reader,
  receiveBodies,
  sendAll,
  statsReach,
} from "../support/messages";
import { startBrokers, startNats, startTwo, watchNats } from "../support/nats";
import { startProxy } from "../support/proxy";

const channels = ["jobs"];
const outcomesOf = async (sends: Promise<void>[]) =>
  (await Promise.allSettled(sends)).map((outcome) => outcome.reason?.code ?? "ok");

test("a message that does not fit does not stop smaller ones behind it", async () => {
  const { a, b } = await startTwo({ channels }, { channels: [{ match: "jobs", maxBytes: 4000 }] });
  const sizes = [2000, 2000, 1, 5000, 2, 2000, 3];
  const outcomes = await outcomesOf(sizes.map((size) => a.send("jobs", Buffer.alloc(size))));
  expect(outcomes.join()).toBe("ok,CHANNEL_FULL,ok,MESSAGE_TOO_LARGE,ok,CHANNEL_FULL,ok");
  expect((await receiveBodies(b, "jobs", 4)).map(({ length }) => length)).toEqual([2000, 1, 2, 3]);
});

test("sends that are refused or cancelled behind one that waits end at once", async () => {
  const { a, b } = await startTwo({ channels }, { capacity: 1, ttlMs: 600_000 });
  await a.send("jobs", "stored");
  const waiting = a.send("jobs", "waiting", { wait: true });
  const giveUp = new AbortController();
  const cancelled = a.send("jobs", "cancelled", { wait: true, signal: giveUp.signal });
  await expectError(a.send("jobs", "refused"), "CHANNEL_FULL");
  giveUp.abort();
  await expect(cancelled).rejects.toMatchObject({ name: "AbortError" });
  a.post("jobs", "last");
  expect(await receiveBodies(b, "jobs", 3)).toEqual(["stored", "waiting", "last"]);
  await waiting;
});

test("a send does not overtake an earlier ack", async () => {
  const { a } = await startTwo({ channels }, { capacity: 1 });
  const next = reader(await a.subscribe("jobs", { ack: true, prefetch: 1 }));
  await a.send("jobs", 0);
  for (const body of range(50)) {
    const message = await next();
    expect(message.body).toBe(body);
    message.ack();
    await a.send("jobs", body + 1);
  }
});

test("a send does not overtake an ack that has to be sent again", async () => {
  const nats = await startNats();
  const proxy = await startProxy(nats.url);
  const urls = [proxy.url.replace("tcp", "nats")];
  const [{ client }] = await startBrokers(urls, { channels }, { capacity: 1 });
  const a = await client();
  // Without a subscriber, NATS would report the loss at once.
  const watcher = await watchNats(nats.url);
  const lost = watcher.subscribe("nowhere.>");
  await watcher.flush();
  await a.send("jobs", "first");
  const next = reader(await a.subscribe("jobs", { ack: true, prefetch: 1 }));
  const first = await next();
  proxy.replaceOnce("$JS.ACK", "nowhere");
  first.ack();
  await a.send("jobs", "second");
  expect((await next()).body).toBe("second");
  expect(lost.getReceived()).toBe(1);
});

test("the broker's own pause times out no message", async () => {
  const { a, b, brokers } = await startTwo({ channels });
  await sendAll(a, "jobs", range(2));
  const next = reader(await b.subscribe("jobs", { ack: true, ackTimeoutMs: 1000 }));
  const message = await next();
  block(1200);
  // The bridge's overdue tick comes first.
  await sleep(1);
  message.ack();
  expect(await next()).toMatchObject({ body: 1, deliveries: 1 });
  await statsReach(brokers[1].broker, { cluster: { consumed: 1 } });
});

test("messages that time out give back their credit", async () => {
  const { a, b } = await startTwo(
    { channels },
    { channels: [{ match: "jobs", maxDeliveries: 1 }] },
  );
  await sendAll(a, "jobs", range(6));
  const next = reader(await b.subscribe("jobs", { ack: true, ackTimeoutMs: 50, prefetch: 2 }));
  for (const body of range(6)) expect((await next()).body).toBe(body);
});

test("a stuck worker gives its first few jobs to an idle one on another broker", async () => {
  const { a, b } = await startTwo({ channels });
  await sendAll(a, "jobs", range(5));
  const [started, finished] = [gate(), gate()];
  await a.subscribe("jobs", () => (started.open(), finished.opened), { ack: true });
  await started.opened;
  const taken = await collect(b, "jobs");
  await eventually(() => expect(taken.toSorted()).toEqual([1, 2, 3, 4]));
  finished.open();
});

test("a loop's body outlives its subscription, and what it leaves unsettled comes again", async () => {
  const { a, b, brokers } = await startTwo({ channels });
  await sendAll(a, "jobs", range(2));
  const subscription = await a.subscribe("jobs", { ack: true });
  for await (const message of subscription) {
    if (message.body === 0) continue;
    await subscription.unsubscribe();
    await a.stats();
    message.ack();
  }
  expect(await b.receive("jobs")).toMatchObject({ body: 0, deliveries: 2 });
  await statsReach(brokers[0].broker, { cluster: { consumed: 1 } });
});

test("dropOldest drops a message that waits out a delay", async () => {
  const rule = { match: "jobs", capacity: 1, overflow: "dropOldest" } as const;
  const { a, b } = await startTwo({ channels }, { channels: [rule] });
  await a.send("jobs", "old");
  const next = reader(await b.subscribe("jobs", { ack: true }));
  (await next()).nack({ delayMs: 30_000 });
  await b.send("jobs", "new");
  expect((await next()).body).toBe("new");
});

test("requests and streams that are cancelled give back their room and slot on another broker", async () => {
  const { a, b } = await startTwo({}, { capacity: 4 });
  const asked = [];
  async function* quiet() {
    yield await gate().opened;
  }
  const respond = (body, { signal }) => {
    asked.push(body);
    return body === "ping" ? "pong" : body === "stream" ? quiet() : once(signal, "abort");
  };
  await b.respond("work", respond, { concurrency: 1 });
  const parts = a.requestStream("work", "stream");
  const first = parts.next();
  await eventually(() => expect(asked).toEqual(["stream"]));
  for (const round of range(3)) {
    const giveUp = new AbortController();
    const calls = range(3).map(() => a.request("work", round, { signal: giveUp.signal }));
    await statsReach(b, { queued: 3 });
    giveUp.abort();
    await Promise.allSettled(calls);
    await statsReach(b, { queued: 0 });
  }
  await parts.return!();
  await first;
  expect(await a.request("work", "ping")).toBe("pong");
  expect(asked).toEqual(["stream", "ping"]);
});

test("a responder's error reaches another broker's caller with its name and code", async () => {
  const { a, b } = await startTwo();
  const thrown = Object.assign(new RangeError("no such user"), { code: "NOT_FOUND" });
  await b.respond("find", () => Promise.reject(thrown));
  const error = await expectError(a.request("find", 0), "REMOTE_ERROR", "no such user");
  expect(error.cause).toMatchObject({ name: "RangeError", code: "NOT_FOUND" });
});
