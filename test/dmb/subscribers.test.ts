import { unpack } from "msgpackr";
import { expect, test } from "vitest";
import { eventually, expectCountersToAddUp } from "../support/brokers";
import { channelsClient, dataPeer, packed, startDmb } from "../support/dmb";
import { collect, range, sendAll, statsReach } from "../support/messages";

const STALLING = { receiveHighWaterMark: 1, receiveBufferSize: 65_536 };
const unpackNumber = (body: Buffer) => unpack(body).n as number;
const large = (count: number) => range(count).map((n) => ({ n, pad: "x".repeat(100_000) }));

test("renewing before every receive leaves one subscription, and fair shares", async () => {
  const { broker, port, node } = await startDmb();
  const peers = [dataPeer(port), dataPeer(port)];
  for (const peer of peers) await peer.subscribe("jobs");
  for (const n of range(20)) {
    expect(await peers[0].subscribe("jobs")).toMatchObject({ command: "COMPLETE" });
    await node.send("jobs", { n });
    expect((await peers[n % 2].next()).body).toEqual(packed({ n }));
  }
  expect(await broker.stats()).toMatchObject({ subscriptions: 2, dmb: { subscribers: 2 } });
});

test("a subscription ends at its expiry, unless it is renewed", async () => {
  const { broker, port, node } = await startDmb({ dmb: { subscriberTtlMs: 2000 } });
  const peer = dataPeer(port);
  await peer.subscribe("renewed");
  await node.send("left", {});
  await peer.subscribe("left");
  await peer.next();
  const { delivered } = await broker.stats();
  const renewal = { subscriber_name: "renewed" };
  await eventually(async () => {
    await peer.post("SUBCHANX", "renewed", renewal);
    expect((await node.listChannels()).channels.map(({ name }) => name)).toEqual(["renewed"]);
  });
  await node.send("left", {});
  expect(await broker.stats()).toMatchObject({ queued: 1, delivered });
});

test("a process channel refuses a second endpoint until the idle first one dies", async () => {
  const { broker, port, node } = await startDmb();
  const [first, second] = [dataPeer(port), dataPeer(port)];
  await first.subscribe("p!1");
  expect(await first.subscribe("p!1")).toMatchObject({ command: "COMPLETE" });
  expect(await first.subscribe("p!1", "other")).toMatchObject({ command: "EXCEPTON" });
  expect(await second.subscribe("p!1")).toMatchObject({ command: "EXCEPTON" });
  first.socket.close();
  await statsReach(broker, { subscriptions: 0 });
  expect(await second.subscribe("p!1")).toMatchObject({ command: "COMPLETE" });
  await node.send("p!1", { n: 1 });
  expect((await second.next()).body).toEqual(packed({ n: 1 }));
});

test("a dead subscriber's share goes to the others", async () => {
  const { broker, port, node } = await startDmb();
  const [dead, living] = [dataPeer(port), dataPeer(port)];
  for (const peer of [dead, living]) await peer.subscribe("jobs");
  dead.socket.close();
  await statsReach(broker, { dmb: { subscribers: 1 } });
  const bodies = range(50).map((n) => ({ n }));
  await sendAll(node, "jobs", bodies);
  for (const body of bodies) expect((await living.next()).body).toEqual(packed(body));
});

test("a slow subscriber is passed over, loses nothing, and comes back", async () => {
  const { broker, port, node } = await startDmb();
  const slow = dataPeer(port, STALLING);
  await slow.subscribe("jobs");
  for (const body of large(400)) await node.send("jobs", body);
  await statsReach(broker, { subscriptions: 0, inFlight: 0, dmb: { subscribers: 1 } });
  const others = await collect(node, "jobs");
  await statsReach(broker, { consumed: 400 });
  expect(others.length).toBeGreaterThan(200);
  const seen = others.map((body) => (body as { n: number }).n);
  while (seen.length < 400) seen.push(unpackNumber((await slow.next()).body));
  expect(seen.sort((a, b) => a - b)).toEqual(range(400));
  await statsReach(broker, { subscriptions: 2 });
  await expectCountersToAddUp(broker);
});

test.each(["jobs", "p!1"])(
  "a lone slow subscriber of %s gets everything in order",
  async (name) => {
    const { broker, port, node } = await startDmb();
    const slow = dataPeer(port, STALLING);
    await slow.subscribe(name);
    await sendAll(node, name, large(300));
    await eventually(async () => expect((await broker.stats()).dmb!.stalls).toBeGreaterThan(0));
    expect((await broker.stats()).consumed).toBeLessThan(200);
    for (const n of range(300)) expect(unpackNumber((await slow.next()).body)).toBe(n);
  },
);

test("a slow subscriber that dies frees its process channel, with the rest still queued", async () => {
  const { broker, port, node } = await startDmb();
  const slow = dataPeer(port, STALLING);
  await slow.subscribe("p!1");
  await sendAll(node, "p!1", large(300));
  await eventually(async () => expect((await broker.stats()).dmb!.stalls).toBeGreaterThan(0));
  slow.socket.close();
  await statsReach(broker, { subscriptions: 0, inFlight: 0 });
  const { consumed } = await broker.stats();
  const heir = channelsClient({ port });
  await heir.subscribe("p!1");
  expect((await heir.receive("p!1")).n).toBe(consumed);
});

test("a body that DMB cannot carry is counted and dead-lettered", async () => {
  const channels = [{ match: "jobs", maxDeliveries: 1, deadLetter: "failed" }];
  const { broker, port, node } = await startDmb({ channels });
  const peer = dataPeer(port);
  await peer.subscribe("jobs");
  const failed = await collect(node, "failed");
  const unfit = ["text", Buffer.of(0x80), { pad: "x".repeat(1_024_000) }];
  await sendAll(node, "jobs", [...unfit, { n: 1 }]);
  expect((await peer.next()).body).toEqual(packed({ n: 1 }));
  await eventually(() => expect(failed).toHaveLength(3));
  expect(failed[0]).toBe("text");
  expect(await broker.stats()).toMatchObject({ deadLettered: 3, dmb: { undeliverable: 3 } });
});

test("a peer that never reads its replies is cut off", async () => {
  const { broker, port } = await startDmb();
  const deaf = dataPeer(port, STALLING);
  for (let n = 0; n < 200; n++) await deaf.post("HARTBEAT", "x".repeat(100_000));
  await eventually(async () => expect((await broker.stats()).dmb!.malformed).toBeGreaterThan(0));
});
