import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import type { Message } from "headrace";
import { describe, expect, test } from "vitest";
import { eventually, TRANSPORTS } from "../support/brokers";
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

const HOUR_MS = 3_600_000;
const rule = (fields: object) => ({
  ttlMs: Infinity,
  channels: [{ match: "jobs", deadLetter: "failed", ...fields }],
});
const LONG_BACKOFF = rule({ backoff: { firstMs: HOUR_MS, maxMs: HOUR_MS } });

const aborted = ({ signal }: Message) => (signal.aborted ? undefined : once(signal, "abort"));
const forEver = () => new Promise(() => {});

describe.each(TRANSPORTS)("over %s", (transport) => {
  test.each(["remove", "purge"] as const)(
    "%s signals a running job, which is not retried",
    async (method) => {
      const { a, b } = await startPair(transport);
      const warnings = warningsOf(b);
      const stopped = gate();
      const signals: AbortSignal[] = [];
      const work = async ({ signal }: Message) => {
        signals.push(signal);
        await sleep(HOUR_MS, undefined, { signal }).catch((cause) => {
          stopped.open();
          throw new Error("The export stopped.", { cause });
        });
      };
      await b.subscribe("jobs", work, { ack: true });
      await a.send("jobs", 0, { key: "key" });
      await eventually(() => expect(signals).toHaveLength(1));
      await a[method]("jobs", "key");
      await stopped.opened;
      expect(signals[0].reason).toMatchObject({
        code: "CLOSED",
        message: expect.stringMatching(/removed or purged/),
      });
      expect(await b.stats()).toMatchObject({ purged: 1, queued: 0, delivered: 1 });
      expect(warnings).toEqual([]);
    },
  );

  test("a signal that is first read after its attempt has ended is aborted", async () => {
    const { a } = await startPair(transport);
    await sendAll(a, "jobs", [0, 1]);
    const next = reader(await a.subscribe("jobs", { ack: true }));
    const [finished, purged] = [await next(), await next()];
    finished.ack();
    await a.purge("jobs");
    expect([finished.signal.aborted, purged.signal.aborted]).toEqual([false, true]);
  });

  test("a job that hangs is signalled before each next attempt, and stops no other", async () => {
    const { a, b } = await startPair(transport, rule({ maxDeliveries: 3 }));
    const warnings = warningsOf(b);
    const signals: AbortSignal[] = [];
    const earlierRunning: number[] = [];
    const work = ({ body, signal }: Message) => {
      if (body !== "hangs") return;
      earlierRunning.push(signals.filter(({ aborted }) => !aborted).length);
      signals.push(signal);
      return forEver();
    };
    await b.subscribe("jobs", work, { ack: true, ackTimeoutMs: 30 });
    await sendAll(a, "jobs", ["hangs", 1, 2]);
    await statsReach(a, { consumed: 2, deadLettered: 1 });
    expect(earlierRunning).toEqual([0, 0, 0]);
    expect(signals.map(({ reason }) => reason.code)).toEqual(["TIMEOUT", "TIMEOUT", "TIMEOUT"]);
    expect(warnings[0]).toMatchObject({
      body: "hangs",
      message: expect.stringMatching(/no longer counts/),
    });
  });

  test("handlers that outlive their attempts are bounded", async () => {
    const { a, b } = await startPair(transport);
    const warnings = warningsOf(b);
    const { open, opened } = gate();
    let started = 0;
    await b.subscribe("jobs", () => (started++, opened), { ack: true, concurrency: 100 });
    for (const total of [100, 200]) {
      await sendAll(a, "jobs", range(100));
      await eventually(() => expect(started).toBe(total));
      await a.purge("jobs");
      await eventually(() => expect(warnings).toHaveLength(total));
    }
    expect(warnings.at(-1)!.message).toContain("goes on counting");
    await b.send("jobs", "waits");
    await b.stats();
    expect(started).toBe(200);
    open();
    await statsReach(a, { consumed: 1 });
  });

  test.each([
    ["waits for its retry", LONG_BACKOFF],
    ["has become a dead letter", rule({ maxDeliveries: 1 })],
  ])("a late ack finishes a job that %s", async (_, options) => {
    const { a } = await startPair(transport, options);
    await a.send("jobs", 0);
    const message = await reader(await a.subscribe("jobs", { ack: true, ackTimeoutMs: 10 }))();
    await aborted(message);
    await statsReach(a, { queued: 1, inFlight: 0 });
    message.ack();
    expect(await a.stats()).toMatchObject({ queued: 0, consumed: 1 });
  });

  test("a late ack of a job that has started again is reported, and leaves it running", async () => {
    const { a, b } = await startPair(transport);
    const warnings = warningsOf(a);
    await a.send("jobs", 0);
    const first = await reader(await a.subscribe("jobs", { ack: true, ackTimeoutMs: 10 }))();
    await reader(await b.subscribe("jobs", { ack: true }))();
    first.ack();
    await eventually(() =>
      expect(warnings).toMatchObject([
        { message: expect.stringMatching(/"jobs" finished too late/) },
      ]),
    );
    expect(await a.stats()).toMatchObject({ inFlight: 1, consumed: 0 });
  });

  test("a nack or a defer after the handler's return is reported", async () => {
    const { a } = await startPair(transport);
    const warnings = warningsOf(a);
    const messages: Message[] = [];
    await a.subscribe("jobs", (message) => void messages.push(message), { ack: true });
    await sendAll(a, "jobs", [0, 1, 2]);
    await statsReach(a, { consumed: 3 });
    messages[0].nack();
    messages[1].defer(1);
    messages[2].ack();
    await a.stats();
    expect(warnings).toMatchObject([
      { body: 0, message: expect.stringMatching(/^nack\(\) came after/) },
      { body: 1, message: expect.stringMatching(/^defer\(\) came after/) },
    ]);
  });

  test("a timeout runs from a job's start, and not from when it was fetched", async () => {
    const { a, b } = await startPair(transport, LONG_BACKOFF);
    await sendAll(a, "jobs", ["long", "fetched"]);
    const work = async ({ body, extend }: Message) => {
      if (body !== "long") return;
      extend(HOUR_MS);
      await sleep(900);
    };
    await b.subscribe("jobs", work, { ack: true, ackTimeoutMs: 600, prefetch: 2 });
    await statsReach(a, { consumed: 2, delivered: 2 });
  });

  test("jobs that time out in a blocked worker's buffer lose no attempt", async () => {
    const { a, b } = await startPair(transport, LONG_BACKOFF);
    await sendAll(a, "jobs", ["blocks", 1, 2]);
    const attempts: number[] = [];
    const work = ({ body, deliveries }: Message) => {
      attempts.push(deliveries);
      if (body === "blocks") block(300);
    };
    await b.subscribe("jobs", work, { ack: true, ackTimeoutMs: 100, prefetch: 3 });
    await statsReach(a, { consumed: 3 });
    expect(attempts).toEqual([1, 1, 1]);
  });

  test("a loop that hangs gives back what it has fetched ahead", async () => {
    const { a, b } = await startPair(transport, LONG_BACKOFF);
    await sendAll(a, "jobs", ["hangs", "fetched"]);
    await reader(await b.subscribe("jobs", { ack: true, ackTimeoutMs: 200, prefetch: 2 }))();
    expect(await a.receive("jobs")).toMatchObject({ body: "fetched", deliveries: 1 });
  });

  test("defer costs no attempt, lets other jobs go first, and outlasts the TTL", async () => {
    const { a } = await startPair(transport, { channels: [{ match: "*", maxDeliveries: 1 }] });
    await a.send("jobs", "deferred", { ttlMs: 60_000 });
    await a.send("jobs", "other");
    const next = reader(await a.subscribe("jobs", { ack: true, prefetch: 1 }));
    (await next()).defer(-5);
    const other = await next();
    other.ack();
    const again = await next();
    expect([other.body, again.body, again.deliveries]).toEqual(["other", "deferred", 1]);
    await expectError(() => again.defer(NaN), "INVALID_OPTION", "delayMs");
    again.defer(HOUR_MS);
    const [{ dueAt, deliveries }] = (await a.peek("jobs")).messages;
    expect([Number(dueAt) - Date.now() > HOUR_MS / 2, deliveries]).toEqual([true, 0]);
  });

  test("close signals the jobs that it cuts short, and they lose no attempt", async () => {
    const { a, b } = await startPair(transport, rule({ maxDeliveries: 1 }));
    const messages: Message[] = [];
    const work = async (message: Message) => void (messages.push(message), await aborted(message));
    await b.subscribe("jobs", work, { ack: true });
    await b.subscribe("events", work);
    await Promise.all([a.send("jobs", 0), a.send("events", 0)]);
    await eventually(() => expect(messages).toHaveLength(2));
    await expectError(b.close({ timeoutMs: 0 }), "TIMEOUT", "2 of its handlers");
    expect(messages.map(({ signal }) => signal.reason.code)).toEqual(["CLOSED", "CLOSED"]);
    expect(await a.receive("jobs")).toMatchObject({ deliveries: 1 });
  });
});

const circular = new Error("round");
circular.cause = circular;
const withCode = (message: string, code: unknown) => Object.assign(new Error(message), { code });

test.each([
  [
    new TypeError("fetch failed", { cause: withCode("no route", "EHOSTUNREACH") }),
    /^fetch failed; caused by: EHOSTUNREACH: no route$/,
  ],
  [withCode("connect ECONNREFUSED", "ECONNREFUSED"), /^connect ECONNREFUSED$/],
  [withCode("", 429), /^429$/],
  [new RangeError(), /^RangeError$/],
  [new Error("a".repeat(5000), { cause: "the root" }), /^a+…; caused by: the root$/],
  [circular, /^round$/],
  [null, /^null$/],
])("a failure's text has the code and the causes of what was thrown: %#", async (thrown, text) => {
  const { a } = await startPair("embedded", rule({ maxDeliveries: 1 }));
  warningsOf(a);
  await a.subscribe("jobs", () => Promise.reject(thrown as Error), { ack: true });
  await a.send("jobs", 0);
  expect((await a.receive("failed")).failure!.error).toMatch(text);
});
