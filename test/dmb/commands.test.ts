import { randomBytes } from "node:crypto";
import { connect } from "node:net";
import { once } from "node:events";
import fc from "fast-check";
import { expect, onTestFinished, test, vi } from "vitest";
import { isPackedMap } from "#internal/dmb/wire/packed-map";
import { dataPeer, packed, signallingPeer, startDmb } from "../support/dmb";
import { range, receiveBodies, statsReach } from "../support/messages";

const COMPLETE = { command: "COMPLETE" };
const failure = (text: RegExp) => ({
  command: "EXCEPTON",
  properties: { exception: expect.stringMatching(text) },
});

test("a delivery has the subscriber's name and the sender's id, sequence, properties and bytes", async () => {
  const { port } = await startDmb();
  const [sender, receiver] = [dataPeer(port), dataPeer(port)];
  await receiver.subscribe("jobs", "me");
  // { "x": 1.0, 2: nil }, which JavaScript would not write back the same.
  const body = Buffer.from("82a178cb3ff000000000000002c0", "hex");
  const before = Date.now();
  const id = await sender.post("SENDCHAN", "jobs", { ttl: 90.5, ack: true, extra: "kept" }, body);
  const empty = { properties: {}, body: Buffer.from("{}") };
  expect(await sender.next()).toMatchObject({ ...COMPLETE, name: "jobs", id, ...empty });
  const delivery = await receiver.next();
  expect(delivery).toEqual({
    command: "DELIVERY",
    name: "me",
    id,
    sequence: packed(7),
    properties: { ttl: 90.5, ack: true, extra: "kept", expiry: expect.any(Date) },
    body,
  });
  expect(+delivery.properties.expiry).toBeGreaterThan(before + 90_400);
  expect(+delivery.properties.expiry).toBeLessThan(Date.now() + 91_500);
});

test("Node and DMB share channels, and an empty map is {} on the wire", async () => {
  const { port, node } = await startDmb();
  const peer = dataPeer(port);
  for (const body of [{ n: 1 }, undefined]) await peer.post("SENDCHAN", "up", {}, body);
  expect(await receiveBodies(node, "up", 2)).toEqual([{ n: 1 }, {}]);
  await peer.subscribe("down");
  await node.send("down", {}, { ttlMs: Infinity });
  const delivery = await peer.next();
  expect(String(delivery.body)).toBe("{}");
  expect(delivery.id).toHaveLength(16);
  expect(delivery.properties.expiry.getFullYear()).toBeGreaterThan(2100);
});

test("a fractional TTL expires, and 0 never does", async () => {
  const { broker, port, node } = await startDmb();
  const peer = dataPeer(port);
  await peer.ask("SENDCHAN", "jobs", { ttl: 0.1 }, { n: 1 });
  await peer.ask("SENDCHAN", "jobs", { ttl: 0 }, { n: 2 });
  await statsReach(broker, { expired: 1, queued: 1 });
  expect(await node.receive("jobs")).toMatchObject({ body: { n: 2 }, ttlMs: Infinity });
});

test("sends keep their order through a burst", async () => {
  const { port, node } = await startDmb();
  const peer = dataPeer(port);
  const bodies = range(3000).map((n) => ({ n, pad: "x".repeat(n % 700) }));
  for (const body of bodies) await peer.post("SENDCHAN", "jobs", {}, body);
  expect(await receiveBodies(node, "jobs", bodies.length)).toEqual(bodies);
});

test("USUBCHAN removes an endpoint, and fails for an unknown one", async () => {
  const { broker, port } = await startDmb();
  const peer = dataPeer(port);
  await peer.subscribe("jobs", "me");
  const leave = (name: string) => peer.ask("USUBCHAN", "jobs", { subscriber_name: name });
  expect(await leave("other")).toMatchObject(failure(/not subscribed/));
  expect(await leave("me")).toMatchObject(COMPLETE);
  await peer.ask("SENDCHAN", "jobs", {}, { n: 1 });
  await statsReach(broker, { subscriptions: 0, queued: 1, dmb: { subscribers: 0, refused: 1 } });
});

test("groups take bytes or text, expire, and reach each member", async () => {
  const { broker, port, node } = await startDmb();
  const signals = signallingPeer(port);
  const member = { group_name: Buffer.from("room"), channel_name: Buffer.from("a"), ack: true };
  const id = await signals.post("GROUPADD", member);
  expect(await signals.next()).toEqual({ ...COMPLETE, id, properties: member });
  await signals.ask("GROUPADD", { group_name: "room", channel_name: "b" });
  await signals.ask("GROUPADD", { group_name: "room", channel_name: "brief", ttl: 0.05 });
  await statsReach(broker, { memberships: 2 });
  expect(await dataPeer(port).ask("SENDGRPX", "room", {}, { n: 1 })).toMatchObject(COMPLETE);
  for (const name of ["a", "b"]) expect((await node.receive(name)).body).toEqual({ n: 1 });
  for (let n = 0; n < 2; n++) expect(await signals.ask("GROUPDIS", member)).toMatchObject(COMPLETE);
  expect(await node.groupMembers("room")).toEqual(["b"]);
});

test("FLUSHXXX removes messages, groups and DMB's subscriptions, and tells every client", async () => {
  const { broker, port, node } = await startDmb();
  const [flusher, other] = [signallingPeer(port), signallingPeer(port)];
  await other.ask("GROUPADD", { group_name: "room", channel_name: "a" });
  await dataPeer(port).subscribe("idle");
  await node.subscribe("native", () => {});
  await node.send("jobs", {});
  expect(await flusher.ask("FLUSHXXX")).toMatchObject({ command: "FLUSHCXX" });
  expect(await flusher.next()).toMatchObject(COMPLETE);
  expect(await other.next()).toMatchObject({ command: "FLUSHCXX" });
  expect(await broker.stats()).toMatchObject({ queued: 0, groups: 0, subscriptions: 1 });
});

test("HARTBEAT and PERFMNCE are answered without ack, and PRINTXXX logs", async () => {
  const { port, node } = await startDmb();
  const [data, signals] = [dataPeer(port), signallingPeer(port)];
  await node.send("jobs", {});
  let id = await data.post("HARTBEAT", "any");
  expect(await data.next()).toMatchObject({ ...COMPLETE, id });
  id = await signals.post("HARTBEAT");
  expect(await signals.next()).toMatchObject({ ...COMPLETE, id });
  id = await signals.post("PERFMNCE");
  const properties = { queued: 1, dmb: { connections: 2 } };
  expect(await signals.next()).toMatchObject({ command: "PERFRPRT", id, properties });

  const log = vi.spyOn(console, "log").mockImplementation(() => {});
  onTestFinished(() => log.mockRestore());
  expect(await signals.ask("PRINTXXX")).toMatchObject(COMPLETE);
  expect(log).toHaveBeenCalledWith(expect.stringContaining('"jobs": 1 messages'));
});

test("a refusal is counted, and answered only with ack", async () => {
  const { broker, port } = await startDmb({ capacity: 1 });
  const peer = dataPeer(port);
  for (const n of range(2)) await peer.post("SENDCHAN", "jobs", {}, { n });
  const id = await peer.post("SENDCHAN", "jobs", { ack: true }, { n: 2 });
  expect(await peer.next()).toMatchObject({ ...failure(/full/), id });
  expect(await peer.ask("SENDCHAN", "a*b")).toMatchObject(failure(/Invalid name/));
  expect(await broker.stats()).toMatchObject({ queued: 1, dmb: { refused: 3, malformed: 0 } });
});

test("a malformed message gets EXCEPTON if it has an id, and is counted", async () => {
  const { broker, port } = await startDmb();
  const [data, signals] = [dataPeer(port), signallingPeer(port)];
  const id = randomBytes(16);
  const good = ["", "jobs", "SENDCHAN", id, packed(0), packed({}), packed({ n: 1 })];
  const answered: [(string | Buffer)[], RegExp][] = [
    [good.slice(0, 6), /6 more/],
    [good.with(1, Buffer.of(0xff)), /UTF-8/],
    [good.with(2, "GROUPADD"), /no command/],
    [good.with(2, "SUBCHANX"), /subscriber_name/],
    [good.with(4, packed("0")), /sequence/],
    [good.with(5, packed([])), /properties/],
    [good.with(5, packed({ ttl: "soon" })), /ttl/],
    [good.with(5, packed({ ttl: -1 })), /ttl/],
    [good.with(6, packed([1])), /body/],
    [good.with(6, packed({ n: "cut" }).subarray(0, -1)), /body/],
    [good.with(6, packed({ n: "x".repeat(1_024_000) })), /1024000/],
  ];
  for (const frames of [["junk"], good.with(3, "short")]) await data.socket.send(frames);
  for (const [frames, text] of answered) {
    await data.socket.send(frames);
    expect(await data.next()).toMatchObject({ ...failure(text), id });
  }
  await signals.post("GROUPADD", { group_name: 5 });
  expect(await signals.next()).toMatchObject(failure(/group_name/));
  expect(await signals.ask("SENDCHAN")).toMatchObject(failure(/no command/));
  const malformed = answered.length + 4;
  expect(await broker.stats()).toMatchObject({ accepted: 0, dmb: { malformed } });
  expect(await data.ask("SENDCHAN", "jobs")).toMatchObject(COMPLETE);
});

test("a stranger, or a huge message, loses its connection", async () => {
  const { broker, port } = await startDmb();
  const stranger = connect(port, "127.0.0.1").resume();
  stranger.write("GET / HTTP/1.1\r\n".padEnd(100));
  await once(stranger, "close");
  await dataPeer(port).post("SENDCHAN", "jobs", {}, Buffer.alloc(5 * 1024 * 1024));
  await statsReach(broker, { dmb: { malformed: 2 } });
});

test("every whole map is recognised, and no part of one", () => {
  const leaf = fc.oneof(fc.uint8Array({ maxLength: 300 }), fc.date(), fc.bigInt(0n, 2n ** 63n));
  const maps = fc.dictionary(fc.string(), fc.oneof(fc.jsonValue(), leaf));
  const property = fc.property(maps, fc.nat(), (map, cut) => {
    const bytes = packed({ ...map });
    expect(isPackedMap(bytes)).toBe(true);
    expect(isPackedMap(bytes.subarray(0, cut % bytes.length))).toBe(false);
    expect(isPackedMap(Buffer.concat([bytes, Buffer.of(0)]))).toBe(false);
  });
  fc.assert(property, { seed: 1, numRuns: 300 });
});
