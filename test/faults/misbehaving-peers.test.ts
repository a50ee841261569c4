import { connect as connectSocket } from "node:net";
import { ByteBuffer } from "flatbuffers";
import { expect, test } from "vitest";
import { Batch, Code, OpKind, SendMode } from "#internal/wire/schema";
import { eventually, expectCountersToAddUp, startBroker } from "../support/brokers";
import { recordEvents } from "../support/faults";
import { collect, statsReach } from "../support/messages";
import { helloFrame, opFrame, rawPeer } from "../support/raw-peer";

/** A broker with a well-behaved client, which must notice nothing. */
async function startWithBystander(options = {}) {
  const { broker, url, client } = await startBroker("tcp", options);
  const bystander = await client();
  const events = recordEvents(bystander);
  const bodies = await collect(bystander, "calm");
  async function expectOthersToGoOn() {
    await bystander.send("calm", "still here");
    await eventually(() => expect(bodies).toEqual(["still here"]));
    expect(events).toEqual([]);
    await expectCountersToAddUp(broker);
  }
  return { broker, url, bystander, expectOthersToGoOn };
}

function helloOfVersion(version: number) {
  const frame = helloFrame();
  const hello = Batch.getRootAsBatch(new ByteBuffer(frame)).hello();
  frame.writeUInt32LE(version, hello.bb_pos + hello.bb.__offset(hello.bb_pos, 4));
  return frame;
}

const send = (sequence: number, bodies = [Buffer.alloc(100)], mode = SendMode.Refuse) =>
  opFrame(sequence, { kind: OpKind.Send, name: "jobs", mode }, bodies);

test("an HTTP request is hung up on and counted", async () => {
  const { broker, url, expectOthersToGoOn } = await startWithBystander();
  const socket = connectSocket(+new URL(url).port, "127.0.0.1");
  socket.on("error", () => {}).resume();
  socket.write("GET / HTTP/1.1\r\nHost: localhost\r\n\r\n");
  await new Promise((resolve) => socket.once("close", resolve));
  await statsReach(broker, { failedHandshakes: 1, clients: 1 });
  await expectOthersToGoOn();
});

test.each([
  ["a truncated batch", () => send(1).subarray(0, -20), /protocol/],
  ["an empty frame", () => Buffer.alloc(0), /protocol/],
  ["a multipart message", () => [send(1), send(2)], /more than one part/],
  ["a gap in the sequence", () => send(2), /missing/],
])("%s ends the sender's link and is counted", async (_, frame, reason) => {
  const { broker, url, expectOthersToGoOn } = await startWithBystander();
  const peer = rawPeer(url);
  await peer.greet();
  await peer.send(frame());
  const goodbye = await peer.goodbye();
  expect(goodbye.code).toBe("PROTOCOL_MISMATCH");
  expect(goodbye.message).toMatch(reason);
  expect(await broker.stats()).toMatchObject({ protocolErrors: 1, clients: 1, accepted: 0 });
  await expectOthersToGoOn();
});

test("an unknown version is refused by number and counted", async () => {
  const { broker, url, expectOthersToGoOn } = await startWithBystander();
  const peer = rawPeer(url);
  await peer.send(helloOfVersion(99));
  const goodbye = await peer.goodbye();
  expect(goodbye.code).toBe("PROTOCOL_MISMATCH");
  expect(goodbye.message).toContain("version 99");
  expect(await broker.stats()).toMatchObject({ protocolErrors: 1, clients: 1 });
  await expectOthersToGoOn();
});

test("a message over the limit that the welcome gave is refused and counted", async () => {
  const { broker, url, expectOthersToGoOn } = await startWithBystander({ maxMessageBytes: 99 });
  const peer = rawPeer(url);
  await peer.greet();
  await peer.send(send(1));
  const refusal = await peer.until(({ ops }) => ops.find((op) => op.kind === OpKind.Refused));
  expect(refusal.mode).toBe(Code.MESSAGE_TOO_LARGE);
  expect(await broker.stats()).toMatchObject({ refused: 1, accepted: 0 });
  await expectOthersToGoOn();
});

test("a peer that goes on sending to a full channel is held to its outbox limit", async () => {
  const limits = { capacity: 1, maxMessageBytes: 10_000, maxOutboxBytes: 100_000 };
  const { broker, url, expectOthersToGoOn } = await startWithBystander(limits);
  const peer = rawPeer(url);
  await peer.greet();
  for (let sequence = 1; sequence <= 500; sequence++) {
    await peer.send(send(sequence, [Buffer.alloc(10_000)], SendMode.Wait));
  }
  await peer.until((batch) => batch.goodbye() ?? batch.received === 500);
  const { refused, protocolErrors, memoryBytes } = await broker.stats();
  expect(refused + protocolErrors).toBeGreaterThan(0);
  expect(memoryBytes).toBeLessThan(1_000_000);
  await expectOthersToGoOn();
});

test("a peer that asks for everything and confirms nothing is sent only a window", async () => {
  const { broker, url, bystander, expectOthersToGoOn } = await startWithBystander();
  const peer = rawPeer(url);
  await peer.greet();
  await peer.send(opFrame(1, { kind: OpKind.Subscribe, name: "jobs", id: 1, number: 1e9 }));
  await statsReach(broker, { subscriptions: 2 });
  for (let count = 0; count < 200; count++) await bystander.send("jobs", Buffer.alloc(100_000));
  const { delivered } = await broker.stats();
  expect(delivered).toBeGreaterThan(0);
  expect(delivered).toBeLessThan(100);
  await expectOthersToGoOn();
});
