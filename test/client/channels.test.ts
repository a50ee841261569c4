import { setTimeout as sleep } from "node:timers/promises";
import { describe, expect, test } from "vitest";
import { eventually, expectCountersToAddUp, TRANSPORTS } from "../support/brokers";
import {
  block,
  collect,
  expectError,
  range,
  reader,
  receiveBodies,
  sendAll,
  startPair,
  statsReach,
  warningsOf,
} from "../support/messages";

describe.each(TRANSPORTS)("over %s", (transport) => {
  test("three subscribers share nine messages equally", async () => {
    const { a, client } = await startPair(transport);
    const shares = [];
    while (shares.length < 3) shares.push(await collect(await client(), "jobs"));
    await sendAll(a, "jobs", range(9));
    await eventually(() => expect(shares.flat().sort()).toEqual(range(9)));
    expect(shares.map((share) => share.length)).toEqual([3, 3, 3]);
  });

  test("messages sent before anyone subscribes arrive in order", async () => {
    const { a, b } = await startPair(transport);
    await sendAll(a, "jobs", range(5000));
    const bodies = [];
    for await (const message of await b.subscribe("jobs")) {
      if (bodies.push(message.body) < 5000) continue;
      expect(message).toMatchObject({ channel: "jobs", group: undefined, deliveries: 1 });
      break;
    }
    expect(bodies).toEqual(range(5000));
    await statsReach(a, { consumed: 5000, subscriptions: 0, channels: 0 });
  });

  test("operations take effect in the order that they were made, unawaited", async () => {
    const { a } = await startPair(transport);
    a.post("inbox", "purged");
    const pending = [
      a.purge("inbox"),
      a.groupSend("room", "too early"),
      a.send("inbox", 0),
      a.groupAdd("room", "inbox"),
    ];
    a.groupPost("room", 1);
    a.post("inbox", 2, { ttlMs: 50_000 });
    pending.push(a.send("inbox", 3, { wait: true }), a.groupDiscard("room", "inbox"));
    a.groupPost("room", "too late");
    a.post("inbox", 4);
    await Promise.all(pending);
    expect(await receiveBodies(a, "inbox", 5)).toEqual(range(5));
  });

  test("a process channel has one subscriber, and ends with its client", async () => {
    const { a, b } = await startPair(transport);
    const first = await a.subscribe("plain!1");
    await expectError(b.subscribe("plain!1"), "SUBSCRIPTION_REFUSED", "plain!1");
    await expectError(a.receive("plain!1"), "SUBSCRIPTION_REFUSED");
    await first.unsubscribe();
    await (await b.subscribe("plain!1")).unsubscribe();

    const own = a.newChannel();
    expect(own.split("!")[0]).toBe(`specific.${a.id}`);
    expect(a.newChannel("chat").split("!")[0]).toBe(`chat.${a.id}`);
    await expectError(b.subscribe(own), "SUBSCRIPTION_REFUSED", "another client");
    await a.groupAdd("room", own);
    await b.send(own, "unread");
    await a.close();
    await statsReach(b, { channels: 0, groups: 0, memberships: 0, queued: 0 });
    await expectCountersToAddUp(b);
  });

  test("a TTL frees memory with no further traffic", async () => {
    const { a, broker } = await startPair(transport);
    const before = (await broker.stats()).memoryBytes;
    await Promise.all(range(2000).map(() => a.send("jobs", new Uint8Array(1000), { ttlMs: 100 })));
    // Any frame would wake the broker, so no client may run, and only the first answer counts. The
    // broker gives it before it looks at its timers.
    block(1000);
    const freed = { expired: 2000, queued: 0, channels: 0, memoryBytes: before };
    expect(await broker.stats()).toMatchObject(freed);
  });

  test("a message's TTL comes from its send, else its rule, else the broker", async () => {
    const channels = [{ match: "ruled", ttlMs: 200_000 }];
    const { a } = await startPair(transport, { ttlMs: 100_000, channels });
    const ttlOf = async (channel: string, ttlMs?: number) => {
      await a.send(channel, 0, { ttlMs });
      return Math.round((await a.receive(channel)).ttlMs / 100_000);
    };
    expect([await ttlOf("plain"), await ttlOf("ruled"), await ttlOf("ruled", 300_000)]).toEqual([
      1, 2, 3,
    ]);
    expect(await ttlOf("plain", Infinity)).toBe(Infinity);
  });

  test("a message that expires in a client's buffer is never handed over", async () => {
    const { a, b } = await startPair(transport);
    const next = reader(await b.subscribe("jobs", { prefetch: 10 }));
    await Promise.all([
      a.send("jobs", "first"),
      a.send("jobs", "stale", { ttlMs: 300 }),
      a.send("jobs", "fresh"),
    ]);
    expect((await next()).body).toBe("first");
    block(350);
    expect((await next()).body).toBe("fresh");

    await a.send("jobs", "never read", { ttlMs: 50 });
    await statsReach(a, { expired: 2, consumed: 2, inFlight: 0 });
  });

  test.each(["break", "unsubscribe", "abort", "dispose", "close"])(
    "%s gives what was fetched back to the head, in order",
    async (way) => {
      const { a, b } = await startPair(transport);
      await sendAll(a, "jobs", range(30));
      const controller = new AbortController();
      const jobs = await b.subscribe("jobs", { prefetch: 20, signal: controller.signal });
      for await (const { body } of jobs) {
        expect(body).toBeLessThan(3);
        if (body < 2) continue;
        if (way === "break") break;
        if (way === "unsubscribe") await jobs.unsubscribe();
        if (way === "abort") controller.abort();
        if (way === "dispose") await jobs[Symbol.asyncDispose]();
        if (way === "close") await b.close();
      }
      await statsReach(a, { subscriptions: 0, queued: 27, consumed: 3 });
      expect(await a.receive("jobs")).toMatchObject({ body: 3, deliveries: 1 });
      expect(await receiveBodies(a, "jobs", 26)).toEqual(range(26, 4));
    },
  );

  test("a handler that unsubscribes is not called again", async () => {
    const { a, b } = await startPair(transport);
    await sendAll(a, "jobs", range(4));
    const seen: number[] = [];
    const jobs = await b.subscribe("jobs", ({ body }) => {
      seen.push(body);
      void jobs.unsubscribe();
    });
    await statsReach(a, { subscriptions: 0, queued: 3 });
    expect(seen).toEqual([0]);
  });

  test("a subscription lapses after its ttlMs, and cannot then be renewed", async () => {
    const { a } = await startPair(transport);
    const jobs = await a.subscribe("jobs", { ttlMs: 100 });
    expect(await reader(jobs)()).toBeUndefined();
    await expectError(jobs.renew(), "CLOSED", "jobs");
    await statsReach(a, { subscriptions: 0 });
  });

  test("renewing moves a subscriber to the end of the rotation", async () => {
    const { a, b } = await startPair(transport);
    const first = await a.subscribe("jobs");
    const second = await b.subscribe("jobs");
    await first.renew();
    await a.send("jobs", 0);
    await a.send("jobs", 1);
    expect([(await reader(second)()).body, (await reader(first)()).body]).toEqual([0, 1]);
  });

  test("concurrency limits the handlers at work", async () => {
    const { a, b } = await startPair(transport);
    await sendAll(a, "jobs", range(30));
    const finishers: (() => void)[] = [];
    await b.subscribe("jobs", () => new Promise<void>((finish) => finishers.push(finish)), {
      concurrency: 7,
    });
    await statsReach(a, { consumed: 7 });
    finishers[3]();
    await statsReach(a, { consumed: 8 });
    expect(finishers).toHaveLength(8);
    await b.close({ timeoutMs: 0 }).catch(() => {});
  });

  test.each([0, undefined])(
    "a slow synchronous handler that posts is kept fed, with prefetch %s",
    async (prefetch) => {
      const { a, b } = await startPair(transport);
      await sendAll(a, "jobs", range(8));
      await b.subscribe(
        "jobs",
        ({ body }) => {
          block(30);
          b.post("results", body);
        },
        { prefetch },
      );
      await statsReach(a, { consumed: 8, queued: 8 });
    },
  );

  test("a handler that throws gives a warning, and goes on", async () => {
    const { a, b } = await startPair(transport);
    const warnings = warningsOf(b);
    await b.subscribe("jobs", ({ body }) => {
      if (body === 0) throw new Error("at once");
      return Promise.reject(new Error("later"));
    });
    await sendAll(a, "jobs", range(2));
    await eventually(() => expect(warnings.map(String).join()).toMatch(/at once.*later/));
  });

  test("prefetch shrinks for a slow consumer, and grows for a fast one", async () => {
    const { a, b } = await startPair(transport);
    await sendAll(a, "slow", range(100));
    const slow = reader(await b.subscribe("slow"));
    for (let read = 0; read < 6; read++) await slow().then(() => sleep(40));
    await statsReach(a, { consumed: 6, inFlight: 0, queued: 94 });

    await sendAll(a, "fast", range(20_000));
    const fast = reader(await b.subscribe("fast"));
    let mostFetched = 0;
    for (let read = 1; read <= 10_000; read++) {
      await fast();
      if (read % 2000 === 0) mostFetched = Math.max(mostFetched, (await b.stats()).inFlight);
    }
    expect(mostFetched).toBeGreaterThan(16);
  });

  test("receive takes exactly one, and calls are served in order", async () => {
    const { a, b } = await startPair(transport);
    const calls = range(3).map(() => b.receive("jobs"));
    await sendAll(a, "jobs", range(5));
    expect((await Promise.all(calls)).map(({ body }) => body)).toEqual(range(3));
    await statsReach(a, { consumed: 3, queued: 2, subscriptions: 0 });
  });

  test("cancelled and timed-out receives lose and reorder nothing", async () => {
    const { a, b } = await startPair(transport);
    await expectError(b.receive("jobs", { timeoutMs: 5 }), "TIMEOUT", "jobs");
    await expect(b.receive("jobs", { signal: AbortSignal.abort("early") })).rejects.toBe("early");
    await sendAll(a, "jobs", range(150));
    const bodies = [];
    let cancelled = 0;
    for (let round = 0; bodies.length < 150; round++) {
      const controller = new AbortController();
      const options = [{ signal: controller.signal }, { timeoutMs: 1 }, {}][round % 3];
      const receiving = b.receive("jobs", options);
      // The message is on its way when the call gives up.
      await new Promise((resolve) => process.nextTick(resolve));
      if (round % 6 < 2) block(2);
      controller.abort("cancelled");
      try {
        bodies.push((await receiving).body);
      } catch (reason) {
        expect(reason.code ?? reason).toMatch(/^(TIMEOUT|cancelled)$/);
        cancelled++;
      }
    }
    expect(bodies).toEqual(range(150));
    expect(cancelled).toBeGreaterThan(40);
  });

  test("one signal may serve many calls, with no warning of a leak", async () => {
    const { a, b } = await startPair(transport, {
      capacity: 100,
      channels: [{ match: "full", capacity: 1 }],
    });
    const warnings: Error[] = [];
    const note = (warning: Error) => warnings.push(warning);
    process.on("warning", note);
    await b.respond("never", (_, { signal }) => new Promise((end) => (signal.onabort = end)));
    await a.send("full", 0);
    const controller = new AbortController();
    const { signal } = controller;
    await Promise.all(range(20).map(() => a.subscribe("other", { signal })));
    const calls = range(20).flatMap(() => [
      a.receive("empty", { signal }),
      a.send("full", 1, { wait: true, signal }),
      a.request("never", 0, { signal }),
    ]);
    await statsReach(a, { waiting: 20 });
    controller.abort("stop");
    expect(await Promise.allSettled(calls)).toEqual(
      calls.map(() => ({ status: "rejected", reason: "stop" })),
    );
    await statsReach(a, { subscriptions: 1, waiting: 0 });
    process.off("warning", note);
    expect(warnings).toEqual([]);
  });
});
