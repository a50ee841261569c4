import type { Client, Message } from "headrace";
import { describe, expect, test } from "vitest";
import { eventually, TRANSPORTS } from "../support/brokers";
import {
  expectError,
  range,
  reader,
  receiveBodies,
  startPair,
  statsReach,
} from "../support/messages";

const HOUR_MS = 3_600_000;
const bytes = (size: number) => new Uint8Array(size);

async function infoOf(client: Client, match: string) {
  return (await client.listChannels({ match })).channels[0];
}

/** Subscribes with handlers that never return, so that the test settles each message. */
async function hold(client: Client, channel: string) {
  const started: Message[] = [];
  const keep = (message: Message) => new Promise(() => started.push(message));
  await client.subscribe(channel, keep, { ack: true, concurrency: 100 });
  const reach = async (...bodies: unknown[]) => {
    await eventually(() => expect(started.length).toBeGreaterThanOrEqual(bodies.length));
    // Whatever else the broker would deliver comes before this answer.
    await client.stats();
    expect(started.map(({ body }) => body)).toEqual(bodies);
  };
  return { started, reach };
}

/** The first letter of each body is its lane. */
async function sendInLanes(client: Client, channel: string, ...bodies: string[]) {
  for (const body of bodies) await client.send(channel, body, { lane: body[0] });
}

describe.each(TRANSPORTS)("over %s", (transport) => {
  test("lanes take turns, and messages that were queued without one share a lane", async () => {
    const { a } = await startPair(transport);
    for (const body of ["-1", "-2", "-3"]) a.post("jobs", body);
    await sendInLanes(a, "jobs", "a1", "a2", "a3", "b1");
    expect(await infoOf(a, "jobs")).toMatchObject({ depth: 7, lanes: 2, paused: false });
    expect(await receiveBodies(a, "jobs", 7)).toEqual(["-1", "a1", "b1", "-2", "a2", "-3", "a3"]);
  });

  test("a higher priority goes first in every lane, and lanes take turns within it", async () => {
    const { a } = await startPair(transport);
    a.post("jobs", "low", { priority: -10 });
    a.post("jobs", "plain");
    for (const body of ["a1", "a2", "b1"]) a.post("jobs", body, { lane: body[0], priority: 3 });
    a.post("jobs", "top", { lane: "a", priority: 10 });
    expect(await receiveBodies(a, "jobs", 6)).toEqual(["top", "a1", "b1", "a2", "plain", "low"]);
  });

  test("posts to many lanes keep each lane's order, whatever their options", async () => {
    const { a, b } = await startPair(transport);
    for (const n of range(6000)) {
      const other = [{}, { ttlMs: HOUR_MS }, { key: `k${n}` }][n % 701] ?? {};
      a.post("jobs", n, { lane: `é${n % 50}`, ...other });
    }
    await a.confirm();
    const byLane = new Map<string | undefined, number[]>();
    await b.subscribe("jobs", ({ lane, body }) => {
      byLane.set(lane, [...(byLane.get(lane) ?? []), body]);
    });
    await statsReach(a, { consumed: 6000 });
    for (const lane of range(50))
      expect(byLane.get(`é${lane}`)).toEqual(range(120).map((n) => 50 * n + lane));
  });

  test("a job keeps its lane, priority and key as a dead letter and through a redrive", async () => {
    const { a } = await startPair(transport, { channels: [{ match: "jobs", deadLetter: "dead" }] });
    const place = { lane: `\uFEFF*\n${"é".repeat(125)}`, priority: -7 };
    await Promise.all(["x", "y"].map((key) => a.send("jobs", key, { key, delayMs: 1, ...place })));
    const next = reader(await a.subscribe("jobs", { ack: true }));
    for (const key of ["x", "y"]) {
      const message = await next();
      expect([message.lane, message.priority, message.key, message.group]).toEqual([
        place.lane,
        place.priority,
        key,
        undefined,
      ]);
      message.nack({ final: true });
    }
    expect((await a.peek("dead")).messages).toMatchObject([place, place]);
    expect(await a.redrive("dead", { only: "y" })).toBe(1);
    const { lane, priority, key } = await next();
    expect({ lane, priority, key }).toEqual({ ...place, key: "y" });
  });

  test("a replacement has its own lane, and passes nothing that waits there", async () => {
    const { a } = await startPair(transport);
    await a.send("jobs", "old", { key: "k", lane: "a" });
    await a.send("jobs", "first", { lane: "b" });
    const result = await a.send("jobs", "new", { key: "k", lane: "b", replace: true });
    expect(result).toEqual({ duplicate: false, replaced: true });
    expect(await receiveBodies(a, "jobs", 2)).toEqual(["first", "new"]);
  });

  test("an ordered lane waits for a retry and a deferral, and goes on after a dead letter", async () => {
    const rule = { match: "jobs", lanes: { concurrency: 1 } };
    const { a, b } = await startPair(transport, { channels: [rule] });
    await sendInLanes(a, "jobs", "a1", "a2", "b1", "b2", "c1", "c2");
    const { started, reach } = await hold(b, "jobs");
    await reach("a1", "b1", "c1");
    started[0].nack({ delayMs: HOUR_MS });
    started[1].defer(HOUR_MS);
    started[2].nack({ final: true });
    await reach("a1", "b1", "c1", "c2");
    const heldBackBy = "lanes.concurrency";
    expect(await infoOf(a, "jobs")).toMatchObject({ delayed: 2, heldBack: 2, heldBackBy });
    const { messages } = await a.peek("jobs", { state: "queued" });
    expect(messages).toMatchObject([
      { body: "a2", heldBackBy },
      { body: "b2", heldBackBy },
    ]);

    await a.send("jobs", "urgent", { lane: "a", priority: 1 });
    await a.remove("jobs", (await a.peek("jobs", { state: "delayed" })).messages[1]);
    await reach("a1", "b1", "c1", "c2", "urgent", "b2");
    started[5].defer(0);
    await a.send("jobs", "b3", { lane: "b" });
    await reach("a1", "b1", "c1", "c2", "urgent", "b2", "b2");
    expect(started[6].deliveries).toBe(1);
  });

  test("concurrency holds over all workers, and a retry's wait frees its place", async () => {
    const { a, b } = await startPair(transport, { channels: [{ match: "jobs", concurrency: 2 }] });
    const [one, two] = [await hold(a, "jobs"), await hold(b, "jobs")];
    await b.stats();
    for (const n of range(5)) await a.send("jobs", n);
    await one.reach(0);
    await two.reach(1);
    expect(await infoOf(a, "jobs")).toMatchObject({ heldBack: 3, heldBackBy: "concurrency" });
    two.started[0].nack({ delayMs: HOUR_MS });
    await one.reach(0, 2);
    await two.reach(1);
  });

  test("rates outlast an idle channel and a purge, and each lane has its own", async () => {
    const [rate, lanes] = [{ max: 5, perMs: HOUR_MS }, { rate: { max: 2, perMs: HOUR_MS } }];
    const { a, b } = await startPair(transport, { channels: [{ match: "jobs", rate, lanes }] });
    await sendInLanes(a, "jobs", "a1", "a2");
    await receiveBodies(a, "jobs", 2);
    await a.purge("jobs");
    await statsReach(a, { channels: 0 });

    await sendInLanes(a, "jobs", "a3", "b1", "b2", "b3");
    const { reach } = await hold(b, "jobs");
    await reach("b1", "b2");
    expect(await infoOf(a, "jobs")).toMatchObject({ heldBack: 2, heldBackBy: "lanes.rate" });
    await sendInLanes(a, "jobs", "c1", "d1");
    await reach("b1", "b2", "c1");
    expect(await infoOf(a, "jobs")).toMatchObject({ heldBack: 3, heldBackBy: "rate" });
  });

  test("a full lane refuses and holds back only its own sends, in their order", async () => {
    const rule = { match: "jobs", lanes: { capacity: 1 } };
    const { a } = await startPair(transport, { channels: [rule] });
    const lane = "a\u001b";
    await a.send("jobs", "a1", { lane });
    const full = 'Lane "a\\u001b" of channel "jobs" is full: it holds 1 of 1';
    await expectError(a.send("jobs", "no", { lane }), "CHANNEL_FULL", full);
    const late = a.send("jobs", "no", { lane, wait: true, ttlMs: 1 });
    await expectError(late, "EXPIRED", 'Lane "a\\u001b" of channel "jobs" stayed full');
    for (const body of ["a2", "a3"]) a.post("jobs", body, { lane });
    await a.send("jobs", "b1", { lane: "b" });
    await Promise.all([a.send("jobs", "-1"), a.send("jobs", "-2")]);
    await statsReach(a, { waiting: 2, queued: 4 });
    expect(await receiveBodies(a, "jobs", 6)).toEqual(["a1", "b1", "-1", "a2", "-2", "a3"]);
    await a.confirm();
  });

  test("posts that wait at a full lane leave room in the outbox for other lanes", async () => {
    const { a } = await startPair(transport, {
      maxMessageBytes: 16_384,
      maxOutboxBytes: 256 * 1024,
      channels: [{ match: "jobs", lanes: { capacity: 1 } }],
    });
    const post = (lane: string) => a.post("jobs", bytes(1000), { lane });
    while (post("a"));
    await a.stats();
    expect([post("a"), post("b")]).toEqual([false, true]);

    const flood = () => range(200).forEach(() => post("a"));
    await expectError(flood, "OUTBOX_FULL", 'unconfirmed for lane "a" of "jobs"');
    await a.stats();
    await a.send("jobs", bytes(1000), { lane: "c" });

    const floodOther = () => range(200).forEach(() => post("b"));
    await expectError(floodOther, "OUTBOX_FULL", "(three quarters of maxOutboxBytes)");
    await a.send("other", bytes(1000));
  });

  test("a redrive leaves a full lane's messages, and moves the others", async () => {
    const rule = { match: "jobs", lanes: { capacity: 2 } };
    const { a } = await startPair(transport, { channels: [rule] });
    await sendInLanes(a, "jobs", "a0");
    await sendInLanes(a, "old", "a1", "a2", "b1", "a3", "b2");
    expect(await a.redrive("old", { to: "jobs" })).toBe(3);
    expect((await a.peek("old")).messages).toMatchObject([{ body: "a2" }, { body: "a3" }]);
  });

  test("a pause stops deliveries and not sends, and outlasts an empty channel", async () => {
    const { a, b } = await startPair(transport);
    await a.resume("jobs");
    await Promise.all([a.pause("jobs"), a.pause("jobs")]);
    await a.purgeAll();
    expect(await infoOf(a, "jobs")).toMatchObject({ paused: true, depth: 0 });
    const { reach } = await hold(b, "jobs");
    await a.send("jobs", 1);
    await reach();
    expect((await a.peek("jobs")).messages).toMatchObject([{ heldBackBy: "pause" }]);
    await a.resume("jobs");
    await reach(1);
    expect((await infoOf(a, "jobs")).paused).toBe(false);
  });
});

test("a bad lane or priority gets an error that names it, and sends nothing", async () => {
  const { a } = await startPair("embedded");
  for (const lane of ["", 7, null, "x".repeat(256), "é".repeat(128), "\uD800"]) {
    await expectError(
      a.send("jobs", 1, { lane } as never),
      "INVALID_OPTION",
      "lane: expected text",
    );
    await expectError(() => a.post("jobs", 1, { lane } as never), "INVALID_OPTION", "lane: ");
  }
  for (const priority of [11, -11, 0.5, NaN, "1", null]) {
    const text = "priority: expected a whole number from -10 to 10";
    await expectError(a.send("jobs", 1, { priority } as never), "INVALID_OPTION", text);
  }
  await expectError(a.groupSend("all", 1, { lane: "a" } as never), "INVALID_OPTION", '"lane"');
  await expectError(a.pause("jobs.*"), "INVALID_NAME");
  await statsReach(a, { accepted: 0, channels: 0 });
});
