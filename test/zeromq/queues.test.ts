import { setImmediate as nextTurn, setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { frameStart } from "#internal/wire/zmtp";
import { eventually } from "../support/brokers";
import { bodiesIn, newDataDir } from "../support/durability";
import { socketPath } from "../support/faults";
import { collect, range, receiveBodies, sendAll, statsReach } from "../support/messages";
import { startNats } from "../support/nats";
import { ANY_PORT, bytes, nodePeer, pythonPeer, rawPeer, startGateway } from "../support/zeromq";

const numbersIn = (bodies: unknown[]) => bodies.map((body) => Number(String(body)));
/** The gateway stops reading at 8 KiB of unconfirmed sends. */
const SMALL = { capacity: 10, maxMessageBytes: 16_384, maxOutboxBytes: 65_536 };

test.each(["tcp", "ipc"])(
  "all that a PUSH sent over %s is queued, though it exited while the channel was full",
  async (scheme) => {
    const bind = scheme === "tcp" ? ANY_PORT : `ipc://${socketPath()}`;
    const { broker, client, url, reaches } = await startGateway("pull", { bind }, SMALL);
    const peer = pythonPeer("PUSH");
    await peer.connect(url);
    // More than one read takes, and less than the system's buffers hold.
    await peer.count(700, 100);
    expect(await peer.exit()).toMatchObject({ code: 0 });
    await statsReach(broker, { queued: 10 });
    const bodies = await collect(client, "work");
    await eventually(() => expect(numbersIn(bodies)).toEqual(range(700)));
    await reaches({ connections: 0, dropped: 0 });
  },
);

test("a full channel stops the reading, until the PUSH itself must wait", async () => {
  const { broker, client, join } = await startGateway("pull", {}, { capacity: 10 });
  const peer = await join(nodePeer("PUSH", { sendHighWaterMark: 10, sendTimeout: 200 }));
  let sent = 0;
  await expect(async () => {
    for (; sent < 2000; sent++) await peer.send(String(sent).padEnd(65_536));
  }).rejects.toMatchObject({ code: "EAGAIN" });
  expect((await broker.stats()).zeromq.received).toBeLessThan(50);
  expect(numbersIn(await receiveBodies(client, "work", sent))).toEqual(range(sent));
});

test("PUSH peers take turns while the channel is full, and each keeps its order", async () => {
  const { client, url, reaches } = await startGateway("pull", {}, SMALL);
  const peers = await Promise.all(range(8).map(() => rawPeer(url, "PUSH")));
  await reaches({ connections: 8 });
  for (const [at, peer] of peers.entries()) {
    const frames = range(500).map((number) => bytes(String(1000 * at + number).padEnd(4)));
    peer.write(Buffer.concat(frames.map((frame) => frameStart(4, frame))));
  }
  await reaches({ received: 4000 });
  const bodies = await collect(client, "work");
  await eventually(() => expect(bodies).toHaveLength(4000));
  const numbers = numbersIn(bodies);
  const peerOf = (number: number) => Math.floor(number / 1000);
  expect(new Set(numbers.slice(0, 1000).map(peerOf)).size).toBe(8);
  expect(numbers.filter((number) => peerOf(number) === 7)).toEqual(range(500, 7000));
});

test("a PUSH that sends one message at a time keeps up with one that floods", async () => {
  const { client, url, reaches } = await startGateway("pull", {}, SMALL);
  const [flood, quiet] = [await rawPeer(url, "PUSH"), await rawPeer(url, "PUSH")];
  flood.write(Buffer.concat(range(3000).map(() => frameStart(1, bytes("0")))));
  await reaches({ connections: 2, received: 3000 });
  quiet.setNoDelay();
  for (let sent = 0; sent < 40; sent++) {
    await new Promise((resolve) => quiet.write(frameStart(1, bytes("1")), resolve));
    await client.stats();
    await nextTurn();
  }
  const bodies = await collect(client, "work");
  await eventually(() => expect(bodies).toHaveLength(3040));
  expect(numbersIn(bodies).lastIndexOf(1)).toBeLessThan(500);
});

test("a PUSH with heartbeats keeps its connection while the channel is full", async () => {
  const { client, join, reaches } = await startGateway("pull", {}, SMALL);
  const peer = nodePeer("PUSH", { heartbeatInterval: 20, heartbeatTimeout: 2000 });
  let disconnects = 0;
  peer.socket.events.on("disconnect", () => disconnects++);
  await join(peer);
  // The time is the subject here: several heartbeats, and then more than their timeout.
  await sleep(300);
  for (const number of range(200)) await peer.send(String(number).padEnd(1000));
  await sleep(2300);
  expect(numbersIn(await receiveBodies(client, "work", 200))).toEqual(range(200));
  await reaches({ connections: 1, dropped: 0 });
  expect(disconnects).toBe(0);
});

test("what waits for room past its TTL is sent again", async () => {
  const { broker, client, join } = await startGateway("pull", {}, { capacity: 1, ttlMs: 1000 });
  await client.send("work", "in the way", { ttlMs: Infinity });
  await (await join(nodePeer("PUSH"))).send("7");
  await statsReach(broker, { refused: 1 });
  const bodies = await collect(client, "work");
  await eventually(() => expect(bodies.map(String)).toEqual(["in the way", "7"]));
  await statsReach(broker, { zeromq: { dropped: 0 } });
});

/** A broker whose memory is full, and a PUSH that has far more to send. */
async function startWithFullMemory() {
  const gateway = await startGateway("pull", {}, { maxMemoryBytes: 2 * 1024 * 1024 });
  const peer = await gateway.join(nodePeer("PUSH", { sendHighWaterMark: 0 }));
  for (const number of range(1000)) await peer.send(String(number).padEnd(10_000));
  await eventually(async () => expect((await gateway.broker.stats()).refused).not.toBe(0));
  return gateway;
}

test("full memory stops the reading, and loses nothing", async () => {
  const { broker, client } = await startWithFullMemory();
  expect((await broker.stats()).zeromq.received).toBeLessThan(500);
  const bodies = await collect(client, "work");
  await eventually(() => expect(bodies).toHaveLength(1000));
  expect(numbersIn(bodies).sort((a, b) => a - b)).toEqual(range(1000));
  await statsReach(broker, { zeromq: { dropped: 0 } });
});

test("a close while memory is full rejects, and warns of what it gave up", async () => {
  const { broker, warnings } = await startWithFullMemory();
  await expect(broker.close({ timeoutMs: 50 })).rejects.toThrow(/messages were lost/);
  expect(warnings.join()).toMatch(/zeromq.dropped/);
});

test("close stores all that a PUSH has written, and a PULL gets it after a restart", async () => {
  const dataDir = newDataDir();
  const first = await startGateway("pull", {}, { ...SMALL, capacity: 5000, dataDir });
  const producer = await rawPeer(first.url, "PUSH");
  await first.reaches({ connections: 1 });
  // All of it is unread when the close begins.
  const frames = range(1500).map((number) => frameStart(100, bytes(String(number).padEnd(100))));
  producer.resume().write(Buffer.concat(frames));
  await first.broker.close({ timeoutMs: 30_000 });

  const second = await startGateway("push", {}, { dataDir });
  expect(numbersIn(await bodiesIn(second.client, "work"))).toEqual(range(1500));
  const worker = await second.join(nodePeer("PULL"));
  for (const number of range(1500)) expect(Number(await worker.receive())).toBe(number);
});

test("a close that finds no room rejects, and warns of what it gave up", async () => {
  const { broker, join, warnings } = await startGateway("pull", {}, SMALL);
  await (await join(pythonPeer("PUSH"))).count(500, 100);
  await statsReach(broker, { queued: 10 });
  await eventually(async () => expect((await broker.stats()).zeromq.received).toBeGreaterThan(20));
  await expect(broker.close({ timeoutMs: 50 })).rejects.toThrow(/messages were lost/);
  expect(warnings.join()).toMatch(/zeromq.dropped/);
});

test("a close counts the messages that were read and still waited for their turn", async () => {
  const { broker, url, reaches } = await startGateway("pull", {}, SMALL);
  const producer = await rawPeer(url, "PUSH");
  producer.write(Buffer.concat(range(500).map(() => frameStart(1, bytes("x")))));
  await reaches({ received: 500 });
  await statsReach(broker, { queued: 10 });
  await expect(broker.close({ timeoutMs: 50 })).rejects.toMatchObject({ count: 490 });
});

test("with no PULL messages stay queued, before the first and after the last", async () => {
  const { broker, client, join } = await startGateway("push");
  await client.send("work", "early");
  const peer = await join(nodePeer("PULL"));
  expect(await peer.receive()).toEqual(["early"]);
  peer.socket.close();
  await statsReach(broker, { subscriptions: 0 });
  await client.send("work", "late");
  expect(await (await join(nodePeer("PULL"))).receive()).toEqual(["late"]);
});

const JOB = Buffer.alloc(65_536);

/** A PULL that has stopped reading, and a queue of more than the system's buffers hold. */
async function startStalled(options = {}) {
  const gateway = await startGateway("push", {}, options);
  const stalled = await rawPeer(gateway.url, "PULL");
  await statsReach(gateway.broker, { subscriptions: 1 });
  await sendAll(gateway.client, "work", Array(400).fill(JOB));
  await eventually(async () => expect((await gateway.broker.stats()).zeromq.sent).not.toBe(0));
  return { ...gateway, stalled };
}

test("a PULL that stops reading leaves the rest of the queue to another", async () => {
  const { broker, join } = await startStalled();
  const worker = await join(nodePeer("PULL"));
  let taken = 0;
  void (async () => {
    for await (const frames of worker.socket) taken += frames.length;
  })();
  await statsReach(broker, { queued: 0, inFlight: 0 });
  await eventually(() => expect(taken).toBeGreaterThan(200));
});

test("a PULL that dies loses only what was written for it, and each message is accounted for", async () => {
  const { broker, stalled } = await startStalled();
  stalled.resetAndDestroy();
  await statsReach(broker, { subscriptions: 0, inFlight: 0, zeromq: { connections: 0 } });
  const { queued, zeromq } = await broker.stats();
  expect(queued + zeromq.sent + zeromq.dropped).toBe(400);
  expect(zeromq.dropped).toBeLessThanOrEqual(5);
});

test("close puts back what was fetched for a PULL and not written", async () => {
  const dataDir = newDataDir();
  const { broker, stalled } = await startStalled({ dataDir });
  const closed = broker.close({ timeoutMs: 30_000 });
  let written = 0;
  for await (const chunk of stalled) written += chunk.length;
  await closed;
  const { queued } = await (await startGateway("push", {}, { dataDir })).broker.stats();
  expect(queued).toBeGreaterThan(200);
  expect(queued + Math.floor(written / (JOB.length + 9))).toBe(400);
});

test("a PUSH on one broker of a cluster feeds a PULL on another", async () => {
  const cluster = { servers: (await startNats()).url, channels: ["work"] };
  const [a, b] = [
    await startGateway("pull", {}, { cluster }),
    await startGateway("push", {}, { cluster }),
  ];
  const [producer, worker] = [await a.join(nodePeer("PUSH")), await b.join(nodePeer("PULL"))];
  for (const number of range(200)) await producer.send("job", String(number));
  for (const number of range(200)) expect(await worker.receive()).toEqual(["job", String(number)]);
});
