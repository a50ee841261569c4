import { jetstreamManager } from "@nats-io/jetstream";
import { expect, test } from "vitest";
import { eventually } from "../support/brokers";
import {
  expectError,
  range,
  reader,
  receiveBodies,
  sendAll,
  statsReach,
} from "../support/messages";
import { startBrokers, startThree, startTwo, watchNats } from "../support/nats";

const channels = ["jobs.*"];

test("on three brokers, subscribers compete for one queue, and other channels stay local", async () => {
  const { a, b, c } = await startThree({ channels });
  const done = [[], [], []];
  // Each holds its first jobs until all have one, so that no one of them can take the lot.
  const allBusy = eventually(() =>
    expect(done.map(({ length }) => length > 0)).not.toContain(false),
  );
  for (const [index, client] of [a, b, c].entries()) {
    const work = ({ body }) => done[index].push(body) && allBusy;
    await client.subscribe("jobs.mail", work, { ack: true, ackTimeoutMs: 60_000, concurrency: 20 });
  }
  for (const body of range(3000)) if (!a.post("jobs.mail", body)) await a.confirm();
  await Promise.all([a.confirm(), allBusy]);
  await eventually(() => expect(done.flat().length).toBeGreaterThanOrEqual(3000));
  expect(done.flat().sort((x, y) => x - y)).toEqual(range(3000));

  await a.send("local", 1);
  expect((await b.listChannels({ match: "local" })).channels).toEqual([]);
});

test("messages keep their order and bytes, and outlive the broker that took them", async () => {
  const { nats, brokers, a } = await startTwo({ channels });
  const bodies = [Buffer.of(1, 2), Buffer.alloc(0), { id: 1 }, ...range(20)];
  await sendAll(a, "jobs.é >", bodies);
  for (const { broker } of brokers) await broker.close();
  const [restarted] = await startBrokers([nats.url], { channels });
  expect(await receiveBodies(await restarted.client(), "jobs.é >", bodies.length)).toEqual(bodies);
});

test("capacity refuses or makes senders wait, and TTLs end messages and free their room", async () => {
  const { a, b, brokers } = await startTwo({ channels }, { capacity: 3 });
  await sendAll(a, "jobs.a", range(3));
  await expectError(b.send("jobs.a", 3), "CHANNEL_FULL", "jobs.a");
  await expectError(b.send("jobs.a", 3, { wait: true, ttlMs: 50 }), "EXPIRED");
  await expectError(a.send("jobs.a", Buffer.alloc(2 ** 21)), "MESSAGE_TOO_LARGE", "max_payload");
  for (const body of range(20, 3)) a.post("jobs.a", body);
  expect(await receiveBodies(b, "jobs.a", 23)).toEqual(range(23));
  await a.confirm();

  await Promise.all(range(3).map(() => a.send("jobs.b", "stale", { ttlMs: 30 })));
  await a.send("jobs.b", "fresh", { wait: true });
  expect((await b.receive("jobs.b")).body).toBe("fresh");
  await eventually(async () => {
    const stats = await Promise.all(brokers.map(({ broker }) => broker.stats()));
    expect(stats[0].cluster.expired + stats[1].cluster.expired).toBe(3);
  });
});

test.each(["jobs.failed", "local-failed"])(
  "attempts count across brokers, up to the dead letters in %s",
  async (deadLetter) => {
    const rules = [{ match: "jobs.mail", maxDeliveries: 3, deadLetter }];
    const { a, b } = await startTwo({ channels }, { channels: rules });
    await a.send("jobs.mail", "poison");
    const attempts = [];
    for (const client of [a, b, a]) {
      for await (const message of await client.subscribe("jobs.mail", { ack: true })) {
        attempts.push(message.deliveries);
        message.nack({ delayMs: 10 });
        break;
      }
    }
    expect(attempts).toEqual([1, 2, 3]);
    expect((await a.receive(deadLetter)).body).toBe("poison");
  },
);

test("what is fetched and given back loses no attempt", async () => {
  const { a, b } = await startTwo(
    { channels },
    { channels: [{ match: "jobs.a", maxDeliveries: 1 }] },
  );
  await sendAll(a, "jobs.a", range(6));
  const seen = [];
  for (const client of [a, b, a, b, a, b]) {
    for await (const message of await client.subscribe("jobs.a", { ack: true, prefetch: 6 })) {
      seen.push([message.body, message.deliveries]);
      message.ack();
      break;
    }
  }
  expect(seen.sort()).toEqual(range(6).map((body) => [body, 1]));
});

test("a stuck consumer's message goes to another broker after its ackTimeoutMs", async () => {
  const { a, b } = await startTwo({ channels });
  await a.send("jobs.a", 1);
  const stuck = await a.subscribe("jobs.a", { ack: true, ackTimeoutMs: 50 });
  expect((await stuck[Symbol.asyncIterator]().next()).value.deliveries).toBe(1);
  expect(await b.receive("jobs.a")).toMatchObject({ body: 1, deliveries: 2 });
});

test("a job that outlasts JetStream's own wait is not repeated", async () => {
  const { a, b } = await startTwo({ channels });
  await a.send("jobs.a", "long");
  const jobs = await a.subscribe("jobs.a", { ack: true });
  const { value } = await jobs[Symbol.asyncIterator]().next();
  await expectError(b.receive("jobs.a", { timeoutMs: 7000 }), "TIMEOUT");
  expect(value.body).toBe("long");
});

test("a cluster channel can be purged, and be a group's member", async () => {
  const { a, b } = await startTwo({ channels });
  await sendAll(a, "jobs.a", range(3));
  await a.send("jobs.b", 1);
  expect(await b.purge("jobs.a")).toBe(3);
  expect(await b.purgeAll()).toBe(1);

  await b.groupAdd("orders", "jobs.a");
  await a.groupSend("orders", "through the group");
  expect((await a.receive("jobs.a")).body).toBe("through the group");
});

test("a cluster channel that every broker adds to a group gets one copy, and any can discard it", async () => {
  const { a, b } = await startTwo({ channels });
  for (const round of range(20)) {
    await Promise.all([a, b].map((client) => client.groupAdd("orders", "jobs.a")));
    if (round % 2) await b.groupAdd("orders", "jobs.a");
    const groups = await Promise.all([a, b].map(async (client) => (await client.stats()).groups));
    expect(groups.sort()).toEqual([0, 1]);
    await [a, b][round % 2].groupSend("orders", round);
    expect((await a.receive("jobs.a")).body).toBe(round);
    await [a, a, b][round % 3].groupDiscard("orders", "jobs.a");
    expect(await b.groupMembers("orders")).toEqual([]);
  }
});

test("large messages are fetched only as there is room for them, and so stay in order", async () => {
  const { nats, a, b } = await startTwo({ channels });
  for (const id of range(30)) await a.send("jobs.a", { id, padding: Buffer.alloc(900_000) });
  const next = reader(await b.subscribe("jobs.a", { ack: true, prefetch: 100 }));
  // The nineteenth takes the subscriber past 16 MiB.
  const held = [];
  while (held.length < 19) held.push(await next());
  const { consumers, streams } = await jetstreamManager(await watchNats(nats.url));
  const { delivered } = await consumers.info(await streams.find("headrace.queue.*"), "workers");
  expect(delivered.consumer_seq).toBe(19);
  for (const message of held) message.ack();
  for (const id of range(11, 19)) expect((await next()).body.id).toBe(id);
});

test("what dropOldest drops is counted", async () => {
  const rules = [
    { match: "jobs.few", capacity: 2, overflow: "dropOldest" as const },
    { match: "jobs.small", maxBytes: 25_000, overflow: "dropOldest" as const },
  ];
  const { a, b, brokers } = await startTwo({ channels }, { channels: rules });
  await sendAll(a, "jobs.few", range(5));
  await b.send("jobs.few", 5);
  await a.send("jobs.few", 6);
  expect(await receiveBodies(b, "jobs.few", 2)).toEqual([5, 6]);
  for (const byte of range(5)) await b.send("jobs.small", Buffer.alloc(10_000, byte));
  expect((await a.receive("jobs.small")).body[0]).toBe(3);
  await statsReach(brokers[0].broker, { cluster: { dropped: 4 } });
  await statsReach(brokers[1].broker, { cluster: { dropped: 1 + 3 } });
});
