import { jetstream, jetstreamManager } from "@nats-io/jetstream";
import { headers } from "@nats-io/transport-node";
import { Broker, type ChannelRule } from "headrace";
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
import {
  natsConfig,
  startBrokers,
  startNats,
  startNatsCluster,
  startTwo,
  watchNats,
} from "../support/nats";
import { startProxy } from "../support/proxy";

const channels = ["jobs.*"];
/** A limit for a hang. NATS can need several elections to recover, which have taken 35 s. */
const ELECTIONS_MS = 75_000;

async function startOne(url: string, rule: Partial<ChannelRule> = {}, cluster = {}) {
  const options = { channels: [{ match: "jobs.*", ...rule }] };
  const [{ broker, client }] = await startBrokers([url], { channels, ...cluster }, options);
  broker.on("warning", () => {});
  return { broker, a: await client() };
}

const startNatsWith = (config: string) => startNats(natsConfig(config));

const asUser = (url: string) => url.replace("//", "//u:p@");

async function streamsAt(url: string) {
  const connection = await watchNats(url);
  const { streams } = await jetstreamManager(connection, { checkAPI: false, timeout: 1000 });
  const infoOf = async (channel: string) =>
    (await streams.list().next()).find(({ config }) => config.description === channel);
  return { connection, streams, infoOf };
}

test.each([{ capacity: 3 }, { maxBytes: 35_000 }])(
  "dropOldest spares a message in flight, with %o",
  async (limit) => {
    const rule = { match: "jobs.a", overflow: "dropOldest", ...limit } as const;
    const { a, b, brokers } = await startTwo({ channels }, { channels: [rule] });
    await a.send("jobs.a", Buffer.alloc(10_000, 0));
    const next = reader(await b.subscribe("jobs.a", { ack: true, prefetch: 1 }));
    const first = await next();
    for (const byte of range(5, 1)) await a.send("jobs.a", Buffer.alloc(10_000, byte));
    await statsReach(brokers[0].broker, { cluster: { dropped: 3 } });
    first.nack();
    const seen = [];
    while (seen.length < 3) {
      const message = await next();
      seen.push(message.body[0]);
      message.ack();
    }
    expect(seen.toSorted()).toEqual([0, 4, 5]);
  },
);

test("dropOldest keeps the newest beside deliveries that fill it, and drops a delayed one", async () => {
  const nats = await startNats();
  const { a, broker } = await startOne(nats.url, { capacity: 1, overflow: "dropOldest" });
  const { streams, infoOf } = await streamsAt(nats.url);
  await a.send("jobs.a", "old");
  const next = reader(await a.subscribe("jobs.a", { ack: true, prefetch: 1 }));
  const old = await next();
  for (const body of range(1500)) a.post("jobs.a", body);
  await a.confirm();
  await statsReach(broker, { cluster: { dropped: 1499 } });
  old.nack({ delayMs: 30_000 });
  expect((await next()).body).toBe(1499);
  await eventually(async () =>
    expect((await streams.info("headrace_returns")).state.messages).toBeGreaterThan(0),
  );
  await a.send("jobs.a", "new");
  await statsReach(broker, { cluster: { dropped: 1500 } });
  expect((await infoOf("jobs.a")).state).toMatchObject({ messages: 2, first_seq: 1501 });
});

test.each([{ capacity: 10 }, { maxBytes: 2000 }])(
  "lowering to %o deletes nothing, and refuses new sends",
  async (limit) => {
    const nats = await startNats();
    const before = await startOne(nats.url);
    await sendAll(before.a, "jobs.a", range(30));
    await before.broker.close();
    const { a } = await startOne(nats.url, limit);
    await expectError(a.send("jobs.a", 30), "CHANNEL_FULL");
    expect(await receiveBodies(a, "jobs.a", 30)).toEqual(range(30));
  },
);

test("a send that waits for room reads the head message once", async () => {
  const nats = await startNats();
  const { a } = await startOne(nats.url, { capacity: 1 });
  await a.send("jobs.a", "head");
  const connection = await watchNats(nats.url);
  const reads = connection.subscribe("$JS.API.STREAM.MSG.GET.*", { callback: () => {} });
  await connection.flush();
  await expectError(a.send("jobs.a", 1, { wait: true, ttlMs: 400 }), "EXPIRED");
  await connection.flush();
  expect(reads.getReceived()).toBe(1);
});

test("a purge comes after earlier posts and before later sends", async () => {
  const { a } = await startOne((await startNats()).url);
  for (const body of range(2000)) a.post("jobs.a", body);
  expect(await a.purge("jobs.a")).toBe(2000);
  for (const round of range(5)) {
    const unused = `jobs.new${round}`;
    a.post("jobs.a", "before");
    await Promise.all([a.purgeAll(), a.send("jobs.a", "after"), a.send(unused, "after")]);
    expect([await a.purge("jobs.a"), await a.purge(unused)]).toEqual([1, 1]);
  }
});

test("a purge makes room for the sends that wait, and for those behind it", async () => {
  const { a } = await startOne((await startNats()).url, { capacity: 2 });
  await sendAll(a, "jobs.a", range(2));
  const waiting = a.send("jobs.a", "waiting", { wait: true });
  const [purged] = await Promise.all([a.purge("jobs.a"), waiting, a.send("jobs.a", "after")]);
  expect(purged).toBe(2);
  expect(await receiveBodies(a, "jobs.a", 2)).toEqual(["waiting", "after"]);
});

test("a burst to many channels crosses a slow link once", async () => {
  const proxy = await startProxy((await startNats()).url, 5000);
  const { a, broker } = await startOne(proxy.url.replace("tcp", "nats"));
  await Promise.all(range(14).map((n) => a.send(`jobs.${n % 7}`, Buffer.alloc(900_000))));
  expect(proxy.sentBytes()).toBeLessThan(15 * 900_000);
  expect((await broker.stats()).cluster).toMatchObject({ stored: 14, disconnects: 0 });
});

test("the stored format is the one that the NATS client writes and reads", async () => {
  const nats = await startNats();
  const { a } = await startOne(nats.url);
  await a.send("jobs.a", { id: 1 });
  const { connection, streams, infoOf } = await streamsAt(nats.url);
  const { name, subjects } = (await infoOf("jobs.a")).config;
  const { header, data } = await streams.getMessage(name, { seq: 1 });
  expect(header.keys()).toEqual(["Headrace-Expiry", "Headrace-Flags", "Nats-Msg-Id"]);
  const copy = headers();
  for (const key of header.keys().slice(0, 2)) copy.set(key, header.get(key));
  await jetstream(connection).publish(subjects[0], data, { headers: copy });
  expect(await receiveBodies(a, "jobs.a", 2)).toEqual([{ id: 1 }, { id: 1 }]);
});

test("an account's limits are met where they can be, and named where they cannot", async () => {
  const nats = await startNatsWith(`
    jetstream { limits { max_request_batch: 5 } }
    accounts { A { jetstream { max_bytes_required: true, max_streams: 2 }, users: [{ user: u, password: p }] } }`);
  const { a, broker } = await startOne(asUser(nats.url));
  await sendAll(a, "jobs.a", range(50));
  const next = reader(await a.subscribe("jobs.a", { prefetch: 50 }));
  for (const body of range(50)) expect((await next()).body).toBe(body);
  expect((await broker.health()).healthy).toBe(true);

  await expectError(a.send("jobs.b", 1), "UNREACHABLE", "maximum number of streams");
  const health = await broker.health();
  expect(health.healthy).toBe(false);
  expect(JSON.stringify(health)).toContain("maximum number of streams");
});

test("a NATS user that may not acknowledge is refused at the start", async () => {
  const nats = await startNatsWith(
    `authorization { users: [{ user: u, password: p, permissions: { publish: ["headrace.>", "$JS.API.>"] } }] }`,
  );
  const starting = Broker.start({ cluster: { servers: asUser(nats.url), channels } });
  await expectError(starting, "UNAUTHORIZED", "$JS.ACK");
});

async function expectThreeReplicas(url: string, channel: string) {
  const { infoOf } = await streamsAt(url);
  await eventually(
    async () => expect((await infoOf(channel)).config.num_replicas).toBe(3),
    ELECTIONS_MS,
  );
}

// No node is killed here: docs/cluster.md tells what that does to NATS 2.9 at this moment.
test("replicas are raised, and the channel keeps its messages", async () => {
  const [{ url }] = await startNatsCluster();
  const before = await startOne(url, {}, { replicas: 1 });
  await before.a.send("jobs.a", 1);
  await before.broker.close();
  const { a } = await startOne(url, {}, { replicas: 3 });
  await a.send("jobs.a", 2);
  await expectThreeReplicas(url, "jobs.a");
  expect(await receiveBodies(a, "jobs.a", 2)).toEqual([1, 2]);
});

test("a channel starts with a node down, and health needs a majority", async () => {
  const nodes = await startNatsCluster();
  const { a, broker } = await startOne(nodes[0].url, {}, { replicas: 3 });
  const expectHealth = (health: object) =>
    eventually(async () => expect(await broker.health()).toEqual(health), ELECTIONS_MS);
  await sendAll(a, "jobs.a", [1, 2]);

  await nodes[2].kill();
  await a.send("jobs.b", 1);
  await nodes[1].kill();
  await expectHealth({ healthy: false, reasons: [expect.stringContaining("JetStream cannot")] });
  await Promise.all([nodes[1].start(), nodes[2].start()]);
  await expectThreeReplicas(nodes[0].url, "jobs.b");
  await expectHealth({ healthy: true, reasons: [] });
  expect(await receiveBodies(a, "jobs.a", 2)).toEqual([1, 2]);
  expect(await receiveBodies(a, "jobs.b", 1)).toEqual([1]);
}, 180_000);
