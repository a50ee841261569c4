import { describe, expect, test } from "vitest";
import { expectCountersToAddUp, TRANSPORTS } from "../support/brokers";
import {
  block,
  expectError,
  gate,
  range,
  reader,
  sendAll,
  startPair,
  statsReach,
  warningsOf,
} from "../support/messages";

describe.each(TRANSPORTS)("over %s", (transport) => {
  test("a handler acknowledges by returning, and refuses by throwing", async () => {
    const { a, b } = await startPair(transport);
    const warnings = warningsOf(b);
    const seen: number[] = [];
    await b.subscribe(
      "jobs",
      async ({ deliveries }) => {
        if (seen.push(deliveries) < 3) throw new Error("not yet");
      },
      { ack: true },
    );
    await a.send("jobs", 0);
    await statsReach(a, { consumed: 1, redelivered: 2, inFlight: 0 });
    expect(seen).toEqual([1, 2, 3]);
    expect(warnings).toHaveLength(2);
  });

  test("a loop settles in any order, and only the first settlement counts", async () => {
    const { a, b } = await startPair(transport);
    await sendAll(a, "jobs", range(3));
    const next = reader(await b.subscribe("jobs", { ack: true }));
    const [first, second, third] = [await next(), await next(), await next()];
    third.ack();
    third.nack();
    second.nack();
    second.ack();
    first.ack();
    expect(await next()).toMatchObject({ body: 1, deliveries: 2 });
    await statsReach(a, { consumed: 2, inFlight: 1, queued: 0 });
  });

  test("prefetch limits what is unacknowledged", async () => {
    const { a, b } = await startPair(transport);
    await sendAll(a, "jobs", range(10));
    const next = reader(await b.subscribe("jobs", { ack: true, prefetch: 2 }));
    const [first] = [await next(), await next()];
    await b.stats();
    expect(await b.stats()).toMatchObject({ delivered: 2 });
    first.ack();
    await statsReach(a, { delivered: 3, inFlight: 2 });
  });

  test("a delayed message waits, and lets later ones pass", async () => {
    const { a, b } = await startPair(transport);
    await sendAll(a, "jobs", range(2));
    const next = reader(await b.subscribe("jobs", { ack: true, prefetch: 1 }));
    const first = await next();
    const began = performance.now();
    first.nack({ delayMs: 200 });
    const second = await next();
    second.ack();
    expect([second.body, (await next()).body]).toEqual([1, 0]);
    expect(performance.now() - began).toBeGreaterThan(195);
  });

  test("after maxDeliveries a message is dead-lettered, or dropped", async () => {
    const channels = [{ match: "ruled", maxDeliveries: 2, deadLetter: "dead" }];
    const { a, b } = await startPair(transport, { channels });
    const seen = { ruled: 0, plain: 0 };
    for (const channel of ["ruled", "plain"] as const) {
      await b.subscribe(channel, (message) => message.nack(void seen[channel]++), { ack: true });
      await a.send(channel, { from: channel });
    }
    await statsReach(a, { deadLettered: 1, dropped: 1 });
    expect(seen).toEqual({ ruled: 2, plain: 5 });
    expect((await a.receive("dead")).body).toEqual({ from: "ruled" });
    await expectCountersToAddUp(a);
  });

  test("leaving redelivers what was seen, and does not count what was only fetched", async () => {
    const { a, b } = await startPair(transport);
    await sendAll(a, "jobs", range(3));
    for await (const message of await b.subscribe("jobs", { ack: true })) {
      if (message.body === 1) break;
      message.ack();
    }
    expect(await a.receive("jobs")).toMatchObject({ body: 1, deliveries: 2 });
    expect(await a.receive("jobs")).toMatchObject({ body: 2, deliveries: 1 });
  });

  test("a handler that outlives its subscription still acknowledges", async () => {
    const { a, b } = await startPair(transport);
    const [started, finish] = [gate(), gate()];
    const jobs = await b.subscribe("jobs", () => (started.open(), finish.opened), { ack: true });
    await a.send("jobs", 0);
    await started.opened;
    await jobs.unsubscribe();
    finish.open();
    await statsReach(a, { consumed: 1, queued: 0, subscriptions: 0 });
  });

  test("ackTimeoutMs takes a message from a stuck consumer, whose late ack does nothing", async () => {
    const { a, b } = await startPair(transport);
    await a.send("jobs", 0);
    const stuck = await reader(await b.subscribe("jobs", { ack: true, ackTimeoutMs: 100 }))();
    const again = await reader(await a.subscribe("jobs", { ack: true }))();
    expect(again).toMatchObject({ body: 0, deliveries: 2 });
    stuck.ack();
    expect(await b.stats()).toMatchObject({ consumed: 0, inFlight: 1 });
  });

  test("extend keeps a long job, even one that blocks the event loop", async () => {
    const { a, b } = await startPair(transport);
    await b.subscribe(
      "jobs",
      (message) => {
        message.extend(60_000);
        block(700);
      },
      { ack: true, ackTimeoutMs: 500 },
    );
    await a.send("jobs", 0);
    await statsReach(a, { consumed: 1, delivered: 1 });
  });

  test("nack and extend say that they need ack: true", async () => {
    const { a } = await startPair(transport);
    await a.send("jobs", 0);
    const message = await a.receive("jobs");
    await expectError(() => message.nack(), "INVALID_OPTION", "ack: true");
    await expectError(() => message.extend(), "INVALID_OPTION", "ack: true");
    await expectError(a.subscribe("jobs", { ackTimeoutMs: 5 }), "INVALID_OPTION", "ack: true");
  });
});
