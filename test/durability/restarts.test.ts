import { setTimeout as sleep } from "node:timers/promises";
import { connect } from "headrace";
import { expect, test } from "vitest";
import { closing, eventually, expectCountersToAddUp } from "../support/brokers";
import { bodiesIn, bytesIn, newDataDir, open, peekAll } from "../support/durability";
import { expectError, range, reader, receiveBodies, sendAll } from "../support/messages";

test("order, groups, attempts and memberships return", async () => {
  const dataDir = newDataDir();
  const before = await open(dataDir);
  await sendAll(before.client, "jobs", range(5));
  await before.client.groupAdd("team", "jobs");
  await before.client.groupAdd("team", "left");
  await before.client.groupDiscard("team", "left");
  await before.client.groupSend("team", "to all");
  await before.client.send("purged", 1);
  await before.client.purge("purged");
  await before.client.receive("jobs");
  for await (const message of await before.client.subscribe("jobs", { ack: true, prefetch: 1 })) {
    if (message.body === 1) break;
  }
  await before.broker.close();

  const { broker, client } = await open(dataDir);
  expect(await client.groupMembers("team")).toEqual(["jobs"]);
  expect(await bodiesIn(client, "purged")).toEqual([]);
  expect(await client.receive("jobs")).toMatchObject({ body: 1, deliveries: 2 });
  expect(await client.receive("jobs")).toMatchObject({ body: 2, deliveries: 1, group: undefined });
  expect(await receiveBodies(client, "jobs", 2)).toEqual([3, 4]);
  expect(await client.receive("jobs")).toMatchObject({ body: "to all", group: "team" });
  await expectCountersToAddUp(broker);
});

test("time passes while the broker is down", async () => {
  const dataDir = newDataDir();
  const before = await open(dataDir);
  await before.client.send("jobs", "brief", { ttlMs: 300 });
  await before.client.send("jobs", "lasting", { ttlMs: 100_000 });
  await before.client.send("later", "due", { delayMs: 300 });
  await before.client.groupAdd("team", "brief", { ttlMs: 300 });
  await before.client.groupAdd("team", "lasting");
  await before.broker.close();
  await sleep(400);

  const { client } = await open(dataDir);
  expect(await client.groupMembers("team")).toEqual(["lasting"]);
  expect(await peekAll(client, "later")).toMatchObject([{ state: "queued" }]);
  const { body, ttlMs } = await client.receive("jobs");
  expect(body).toBe("lasting");
  expect(ttlMs).toBeLessThan(99_700);
});

test("by default there is no TTL, a backoff and a dead-letter channel", async () => {
  const dataDir = newDataDir();
  const before = await open(dataDir);
  await sendAll(before.client, "jobs", ["retried", "hopeless"]);
  const next = reader(await before.client.subscribe("jobs", { ack: true }));
  const [retried, hopeless] = [await next(), await next()];
  expect(retried.ttlMs).toBe(Infinity);
  hopeless.nack({ final: true, reason: "no such user" });
  const failedAt = Date.now();
  retried.nack();
  expect(await next()).toMatchObject({ body: "retried", deliveries: 2 });
  expect(Date.now() - failedAt).toBeGreaterThan(450);
  await before.broker.close({ timeoutMs: 50 }).catch(() => {});

  const { client } = await open(dataDir);
  expect(await peekAll(client, "jobs.failed")).toMatchObject([
    { body: "hopeless", failure: { channel: "jobs", reason: "final", error: "no such user" } },
  ]);
});

test("`durable: false` and process channels keep the usual TTL, and end with the broker", async () => {
  const dataDir = newDataDir();
  const options = { channels: [{ match: "cache", durable: false }] };
  const before = await open(dataDir, options);
  for (const channel of ["cache", before.client.newChannel()]) {
    await before.client.groupAdd("team", channel);
    await sendAll(before.client, channel, [1, 2]);
    expect((await before.client.receive(channel)).ttlMs).toBeLessThanOrEqual(60_000);
  }
  await before.broker.close();

  const { client } = await open(dataDir, options);
  expect(await client.stats()).toMatchObject({ queued: 0 });
  expect(await client.groupMembers("team")).toEqual([]);
});

test.each(["embedded", "remote"])("no finished job repeats after a close: %s", async (kind) => {
  const dataDir = newDataDir();
  const before = await open(dataDir);
  await sendAll(before.client, "jobs", range(2000));
  const worker = kind === "remote" ? closing(await connect(before.url)) : before.client;
  const finished: unknown[] = [];
  const handle = async ({ body }: { body: unknown }) => {
    await sleep(1);
    finished.push(body);
  };
  await worker.subscribe("jobs", handle, { ack: true, concurrency: 4 });
  await eventually(() => expect(finished.length).toBeGreaterThan(50));
  if (kind === "remote") await worker.close();
  await before.broker.close();

  const { client } = await open(dataDir);
  expect([...finished, ...(await bodiesIn(client, "jobs"))]).toEqual(range(2000));
});

test("what a remote worker has acknowledged does not repeat if the broker closes first", async () => {
  const dataDir = newDataDir();
  const before = await open(dataDir);
  await sendAll(before.client, "jobs", range(4));
  const worker = closing(await connect(before.url));
  const next = reader(await worker.subscribe("jobs", { ack: true, prefetch: 4 }));
  (await next()).ack();
  (await next()).ack();
  await worker.stats();
  await before.broker.close();

  const { client } = await open(dataDir);
  expect(await bodiesIn(client, "jobs")).toEqual([2, 3]);
});

test.each([
  [{ capacity: 10 }, "CHANNEL_FULL"],
  [{ maxDiskBytes: 1 << 20 }, "BROKER_FULL"],
])("under the lowered limits %j all is loaded, and sends are refused", async (limits, code) => {
  const dataDir = newDataDir();
  const before = await open(dataDir);
  const bodies = range(100).map((id) => `${id}`.padEnd(30_000));
  await sendAll(before.client, "jobs", bodies);
  await before.broker.close();

  const { client } = await open(dataDir, limits);
  await expectError(client.send("jobs", "more"), code);
  expect(await receiveBodies(client, "jobs", 100)).toEqual(bodies);
  await eventually(() => client.send("jobs", "more"));
});

test("the files shrink after a drain, though a few messages stay", async () => {
  const dataDir = newDataDir();
  const { broker, client } = await open(dataDir);
  for (const id of range(3000)) client.post(id % 100 ? "jobs" : "stays", Buffer.alloc(8000));
  await client.confirm();
  expect(bytesIn(dataDir)).toBeGreaterThan(24_000_000);
  await client.subscribe("jobs", () => {}, { ack: true });
  await eventually(() => expect(bytesIn(dataDir)).toBeLessThan(5_000_000));
  await broker.close();

  expect(await bodiesIn((await open(dataDir)).client, "stays")).toHaveLength(30);
});
