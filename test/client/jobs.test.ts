import { describe, expect, test } from "vitest";
import { expectCountersToAddUp, TRANSPORTS } from "../support/brokers";
import {
  expectError,
  range,
  reader,
  receiveBodies,
  sendAll,
  startPair,
  statsReach,
  warningsOf,
} from "../support/messages";

const MONTHS_MS = 200 * 86_400_000;

describe.each(TRANSPORTS)("over %s", (transport) => {
  test("a delayed message joins the end of the queue when it is due, and its TTL starts then", async () => {
    const { a } = await startPair(transport);
    const began = performance.now();
    a.post("jobs", "later", { delayMs: 300, ttlMs: 60_000 });
    a.post("jobs", "much later", { delayMs: MONTHS_MS, ttlMs: 1 });
    await Promise.all([
      a.send("jobs", "later too", { delayMs: 300 }),
      a.send("jobs", "now", { delayMs: 0 }),
    ]);
    expect(await receiveBodies(a, "jobs", 3)).toEqual(["now", "later", "later too"]);
    expect(performance.now() - began).toBeGreaterThan(295);
    expect(await a.stats()).toMatchObject({ queued: 1, delayed: 1, expired: 0 });
    const [{ state, dueAt }] = (await a.peek("jobs")).messages;
    expect(state).toBe("delayed");
    expect(Math.abs(dueAt!.getTime() - Date.now() - MONTHS_MS)).toBeLessThan(60_000);
  });

  test("a delayed message counts against capacity", async () => {
    const { a } = await startPair(transport, { capacity: 1 });
    await a.send("jobs", 0, { delayMs: MONTHS_MS });
    await expectError(a.send("jobs", 1), "CHANNEL_FULL");
    expect(await a.purge("jobs")).toBe(1);
  });

  test("a key is in use while its message is unfinished, and for dedupeMs", async () => {
    const { a, b } = await startPair(transport, {
      capacity: 2,
      channels: [{ match: "brief", dedupeMs: 0 }],
    });
    const send = async (channel: string, key?: string) =>
      (await a.send(channel, key ?? null, { key })).duplicate;
    expect(
      await Promise.all([send("brief", "k"), send("brief", "k"), send("jobs", "k"), send("jobs")]),
    ).toEqual([false, true, false, false]);
    a.post("jobs", "full, and a duplicate", { key: "k" });
    await a.confirm();
    const held = await reader(await b.subscribe("brief", { ack: true }))();
    expect(await send("brief", "k")).toBe(true);
    held.ack();
    await receiveBodies(b, "jobs", 2);
    expect([await send("brief", "k"), await send("jobs", "k")]).toEqual([false, true]);
    expect(await a.stats()).toMatchObject({ duplicates: 4, accepted: 4 });
  });

  test("two sends with one key that wait for room queue one message", async () => {
    const { a } = await startPair(transport, { capacity: 1 });
    await a.send("jobs", "first");
    const results = Promise.all(
      [1, 2].map((body) => a.send("jobs", body, { key: "k", wait: true })),
    );
    expect(await receiveBodies(a, "jobs", 2)).toEqual(["first", 1]);
    expect(await results).toEqual([{ duplicate: false }, { duplicate: true }]);
    await a.close();
  });

  test("bad values are refused, and queue nothing", async () => {
    const { a } = await startPair(transport);
    const bad = [
      ...[NaN, Infinity, "5"].map((delayMs) => ({ delayMs })),
      ...["", "é".repeat(128), "\ud800", 42].map((key) => ({ key })),
    ];
    for (const options of bad) {
      await expectError(
        a.send("jobs", 0, options as never),
        "INVALID_OPTION",
        Object.keys(options)[0],
      );
      await expectError(() => a.post("jobs", 0, options as never), "INVALID_OPTION");
    }
    await expectError(a.groupSend("room", 0, { delayMs: 1 } as never), "INVALID_OPTION", "delayMs");
    await expectError(a.redrive("failed", { to: "failed" }), "INVALID_OPTION", "itself");
    expect(await a.stats()).toMatchObject({ accepted: 0 });
  });

  test("backoff follows a throw, a bare nack and a timeout, but not a nack's own delay", async () => {
    const backoff = { firstMs: 600_000, maxMs: 600_000 };
    const { a, b } = await startPair(transport, {
      ttlMs: Infinity,
      channels: [{ match: "*", backoff }],
    });
    warningsOf(b);
    await sendAll(a, "jobs", ["throw", "nack", "at once"]);
    await b.subscribe(
      "jobs",
      ({ body, nack, deliveries }) => {
        if (body === "throw") throw new Error("no");
        if (deliveries === 1) nack(body === "nack" ? undefined : { delayMs: 0 });
      },
      { ack: true },
    );
    await statsReach(a, { delayed: 2, consumed: 1, redelivered: 1 });
    await a.send("slow", 0);
    await reader(await b.subscribe("slow", { ack: true, ackTimeoutMs: 20 }))();
    await statsReach(a, { delayed: 3 });
    for (const { dueAt } of (await a.peek("jobs")).messages) {
      expect(dueAt!.getTime() - Date.now()).toSatisfy((ms: number) => ms > 240_000 && ms < 601_000);
    }
  });

  test("a dead letter says where and why it failed, and does not expire", async () => {
    const channels = [{ match: "jobs*", ttlMs: 60_000, maxDeliveries: 2, deadLetter: "jobs.dead" }];
    const { a, b } = await startPair(transport, { channels });
    warningsOf(b);
    await b.subscribe(
      "jobs",
      ({ body, nack, failure }) => {
        expect(failure).toBeUndefined();
        if (body === "attempts") throw new Error("é".repeat(600));
        if (body === "final") nack({ final: true, reason: "no such user" });
        if (body === "expired") nack({ delayMs: 60_000, reason: "busy" });
      },
      { ack: true },
    );
    const expected = {
      attempts: ["é".repeat(512), 2],
      final: ["no such user", 1],
      expired: ["busy", 1],
    };
    for (const [reason, [error, deliveries]] of Object.entries(expected)) {
      await a.send("jobs", reason, { ttlMs: reason === "expired" ? 700 : undefined });
      const dead = await a.receive("jobs.dead");
      expect(dead).toMatchObject({ body: reason, deliveries: 1, ttlMs: Infinity });
      expect(dead.failure).toEqual({
        channel: "jobs",
        reason,
        error,
        deliveries,
        at: expect.any(Date),
      });
      expect(Math.abs(dead.failure!.at.getTime() - Date.now())).toBeLessThan(60_000);
    }
    await expectCountersToAddUp(a);
  });

  test("peek pages through every state in order, and takes nothing", async () => {
    const { a, b } = await startPair(transport);
    await sendAll(a, "jobs", range(2500));
    const next = reader(await b.subscribe("jobs", { ack: true, prefetch: 0 }));
    (await next()).nack({ delayMs: 50_000 });
    await next();
    const first = await a.peek("jobs", { limit: 3 });
    expect(first.messages).toMatchObject([
      { body: 0, state: "delayed", deliveries: 1, dueAt: expect.any(Date) },
      { body: 1, state: "inFlight", deliveries: 1, dueAt: undefined },
      { body: 2, state: "queued", deliveries: 0, failure: undefined },
    ]);
    const rest = await a.peek("jobs", { limit: 5000, cursor: first.cursor });
    expect([rest.messages.map(({ body }) => body), rest.cursor]).toEqual([
      range(2497, 3),
      undefined,
    ]);
    expect(await a.peek("none")).toEqual({ messages: [], cursor: undefined });
    expect(await a.stats()).toMatchObject({ queued: 2499, delivered: 2 });
  });

  test("redrive moves each dead letter back, afresh, and stops at a full target", async () => {
    const channels = [{ match: "mail.*", capacity: 2, deadLetter: "failed" }];
    const { a, b } = await startPair(transport, { channels });
    for (const [channel, body] of [
      ["mail.a", 0],
      ["mail.b", 1],
      ["mail.a", 2],
      ["mail.a", 3],
      ["mail.b", 4],
    ] as const) {
      await a.send(channel, body);
      for await (const { nack } of await b.subscribe(channel, { ack: true })) {
        nack({ final: true });
        break;
      }
    }
    await a.send("failed", "never failed");
    expect(await a.redrive("failed", { limit: 1 })).toBe(1);
    expect(await a.redrive("failed")).toBe(2);
    const again = await a.receive("mail.a");
    expect([again.body, again.deliveries, again.failure]).toEqual([0, 1, undefined]);
    expect(await a.redrive("failed")).toBe(2);
    expect(await receiveBodies(a, "mail.b", 2)).toEqual([1, 4]);
    expect(await a.redrive("failed", { to: "other" })).toBe(1);
    expect(await receiveBodies(a, "other", 1)).toEqual(["never failed"]);
    await expectCountersToAddUp(a);
  });
});
