import type { Client, PeekOptions } from "headrace";
import { describe, expect, test, vi } from "vitest";
import { SessionClient } from "#internal/client/client";
import { expectCountersToAddUp, TRANSPORTS } from "../support/brokers";
import {
  expectError,
  reader,
  receiveBodies,
  sendAll,
  startPair,
  statsReach,
} from "../support/messages";

const HOUR_MS = 3_600_000;
const FAILING = { channels: [{ match: "*", deadLetter: "failed", dedupeMs: 0 }] };

const bodiesIn = async (client: Client, channel: string, options?: PeekOptions) =>
  (await client.peek(channel, options)).messages.map(({ body }) => body);

async function fail(client: Client, channel: string, body: unknown, key?: string) {
  await client.send(channel, body, { key });
  await using stream = await client.subscribe(channel, { ack: true, prefetch: 0 });
  (await reader(stream)()).nack({ final: true, reason: `no ${String(body)}` });
}

describe.each(TRANSPORTS)("over %s", (transport) => {
  test("a job keeps its key and its time through a dead letter and a redrive", async () => {
    const { a } = await startPair(transport, FAILING);
    const began = Date.now();
    await fail(a, "mail", 1, "digest:é");
    const letter = (await a.get("failed", "digest:é"))!;
    expect(letter).toMatchObject({ body: 1, key: "digest:é", error: "no 1", state: "queued" });
    expect(Math.abs(Number(letter.sentAt) - began)).toBeLessThan(5000);
    expect(await a.get("mail", "digest:é")).toBeUndefined();
    await a.redrive("failed");
    expect(await a.send("mail", 2, { key: "digest:é" })).toEqual({ duplicate: true });
    const { key, sentAt } = await a.receive("mail");
    expect([key, sentAt]).toEqual(["digest:é", letter.sentAt]);
  });

  test("messages that were sent at different times say so, after a move together", async () => {
    const { a } = await startPair(transport);
    await a.send("jobs", 1);
    await expectError(a.receive("none", { timeoutMs: 5 }), "TIMEOUT");
    await a.send("jobs", 2);
    const times = (await a.peek("jobs")).messages.map(({ sentAt }) => sentAt);
    expect(Number(times[1])).toBeGreaterThan(Number(times[0]));
    await a.redrive("jobs", { to: "other" });
    const next = reader(await a.subscribe("other"));
    const messages = [await next(), await next()];
    expect(messages.map(({ sentAt }) => sentAt)).toEqual(times);
    expect(messages[0].key).toBeUndefined();
  });

  test("remove and purges free the key at once, and count as purged", async () => {
    const { a } = await startPair(transport);
    const ways = [() => a.remove("jobs", "key"), () => a.purge("jobs"), () => a.purgeAll()];
    for (const cancel of ways) {
      const sent = await a.send("jobs", 0, { key: "key", delayMs: HOUR_MS });
      expect(sent).toEqual({ duplicate: false });
      expect(Number(await cancel())).toBe(1);
    }
    expect(await a.remove("jobs", "key")).toBe(false);
    expect(await a.stats()).toMatchObject({ purged: 3, queued: 0 });
  });

  test("remove takes a peeked message with no key, and only that one", async () => {
    const { a } = await startPair(transport);
    await Promise.all([sendAll(a, "jobs", [0, 1, 2]), sendAll(a, "other", [0, 1, 2])]);
    const middle = (await a.peek("jobs")).messages[1];
    expect(await a.remove("other", middle)).toBe(false);
    expect(await a.remove("jobs", JSON.parse(JSON.stringify(middle)))).toBe(true);
    expect(await a.remove("jobs", middle)).toBe(false);
    expect(await bodiesIn(a, "other")).toEqual([0, 1, 2]);
    expect(await receiveBodies(a, "jobs", 2)).toEqual([0, 2]);
    await expectCountersToAddUp(a);
  });

  test("a peeked message is found after it has come due", async () => {
    const { a } = await startPair(transport);
    const sent = Promise.all([0, 1, 2].map((body) => a.send("jobs", body, { delayMs: 50 })));
    const [, page] = await Promise.all([sent, a.peek("jobs"), a.send("jobs", "now")]);
    expect(page.messages[1].state).toBe("delayed");
    await statsReach(a, { delayed: 0 });
    expect(await a.remove("jobs", page.messages[1])).toBe(true);
    expect(await bodiesIn(a, "jobs")).toEqual(["now", 0, 2]);
  });

  test("a removed job that a worker has fetched ahead never starts", async () => {
    const { a, b } = await startPair(transport);
    for (const key of ["a", "b", "c"]) await a.send("jobs", key, { key });
    const next = reader(await b.subscribe("jobs", { ack: true, prefetch: 3 }));
    await statsReach(a, { inFlight: 3 });
    expect(await a.remove("jobs", "b")).toBe(true);
    await b.stats();
    expect([(await next()).body, (await next()).body]).toEqual(["a", "c"]);
  });

  test("replace swaps a waiting job's body and time, even at a full channel", async () => {
    const { a } = await startPair(transport, { capacity: 3 });
    const replace = (body: string, delayMs?: number) =>
      a.send("jobs", body, { key: "key", replace: true, delayMs });
    await a.send("jobs", "before");
    expect(await replace("first")).toEqual({ duplicate: false, replaced: false });
    await a.send("jobs", "after");
    expect(await replace("second")).toEqual({ duplicate: false, replaced: true });
    expect(await bodiesIn(a, "jobs")).toEqual(["before", "second", "after"]);
    await replace("third", HOUR_MS);
    expect(await a.get("jobs", "key")).toMatchObject({ body: "third", state: "delayed" });
    a.post("jobs", "fourth", { key: "key", replace: true, delayMs: -1 });
    expect(await receiveBodies(a, "jobs", 3)).toEqual(["before", "after", "fourth"]);
    expect(await replace("fifth")).toEqual({ duplicate: false, replaced: false });
    expect(await a.stats()).toMatchObject({ queued: 1, purged: 3 });
  });

  test("a replacement waits behind the running job, and holds up no other", async () => {
    const { a, b } = await startPair(transport);
    const next = reader(await b.subscribe("jobs", { ack: true }));
    await a.send("jobs", "running", { key: "key" });
    const running = await next();
    for (const [body, replaced] of [["replaced", false] as const, ["latest", true] as const])
      expect(await a.send("jobs", body, { key: "key", replace: true })).toMatchObject({ replaced });
    expect(await a.get("jobs", "key")).toMatchObject({ body: "latest", state: "queued" });
    await a.send("jobs", "other");
    expect((await next()).body).toBe("other");
    expect(running.signal.aborted).toBe(false);
    running.ack();
    expect((await next()).body).toBe("latest");
  });

  test("a delayed job's key is in use for dedupeMs after it was due", async () => {
    const { a } = await startPair(transport, { channels: [{ match: "*", dedupeMs: 400 }] });
    await a.send("jobs", 0, { key: "key", delayMs: 400 });
    const [, repeat] = await a
      .receive("jobs")
      .then((job) => Promise.all([job, a.send("jobs", 1, { key: "key" })]));
    expect(repeat).toEqual({ duplicate: true });
  });

  test("redrive picks by key, by message and by source", async () => {
    const { a } = await startPair(transport, FAILING);
    await fail(a, "mail", 1, "key");
    for (const body of [2, 3]) await fail(a, "mail", body);
    await fail(a, "sms", 4);
    await fail(a, "mail", 5, "other");
    expect(await a.redrive("failed", { only: "key", from: "sms" })).toBe(0);
    expect(await a.redrive("failed", { only: "key" })).toBe(1);
    expect(await a.redrive("failed", { only: (await a.peek("failed")).messages[1] })).toBe(1);
    expect(await a.redrive("failed", { from: "sms" })).toBe(1);
    expect(await bodiesIn(a, "mail")).toEqual([1, 3]);
    expect(await bodiesIn(a, "failed")).toEqual([2, 5]);
  });

  test("a redriven job keeps its time, whether it was delayed, deferred or nacked", async () => {
    const { a } = await startPair(transport, { ttlMs: Infinity });
    await sendAll(a, "jobs", [0, 1]);
    const next = reader(await a.subscribe("jobs", { ack: true }));
    (await next()).defer(HOUR_MS);
    (await next()).nack({ delayMs: 30 * 24 * HOUR_MS });
    await a.send("jobs", 2, { delayMs: 2 * HOUR_MS });
    const times = async (channel: string) =>
      (await a.peek(channel, { state: "delayed" })).messages.map(({ dueAt }) => dueAt);
    const before = await times("jobs");
    expect(await a.redrive("jobs", { to: "slow" })).toBe(3);
    expect(await times("slow")).toEqual(before);
  });

  test("peek picks by state, page by page", async () => {
    const { a } = await startPair(transport);
    for (const body of [0, 1, 2, 3, 4])
      await a.send("jobs", body, { delayMs: (body % 2) * HOUR_MS });
    await reader(await a.subscribe("jobs", { ack: true, prefetch: 0 }))();
    expect(await bodiesIn(a, "jobs", { state: "inFlight" })).toEqual([0]);
    expect(await bodiesIn(a, "jobs", { state: "queued" })).toEqual([2, 4]);
    const { cursor } = await a.peek("jobs", { state: "delayed", limit: 1 });
    expect(await bodiesIn(a, "jobs", { state: "delayed", cursor })).toEqual([3]);
  });

  test("bad arguments are refused with their cause", async () => {
    const { a } = await startPair(transport);
    await expectError(a.send("jobs", 0, { replace: true }), "INVALID_OPTION", "needs a `key`");
    await expectError(() => a.post("jobs", 0, { replace: true }), "INVALID_OPTION", "`key`");
    await expectError(a.peek("jobs", { state: "active" as never }), "INVALID_OPTION", "inFlight");
    for (const job of ["", undefined, null, 7, {}, { id: "1" }, "é".repeat(128)] as never[]) {
      await expectError(a.get("jobs", job), "INVALID_OPTION", "key");
      await expectError(a.remove("jobs", job), "INVALID_OPTION", "from peek or get");
      await expectError(a.redrive("jobs", { only: job }), "INVALID_OPTION", "only");
    }
  });
});

test("a broker that is too old for a feature makes it fail, and never ignores it", async () => {
  const { a } = await startPair("tcp");
  await a.send("jobs", 0);
  const message = await a.receive("jobs");
  const { link } = SessionClient.sessionOf(a);
  vi.spyOn(link, "has").mockImplementation((feature) => feature === "jobs");
  for (const use of [
    () => a.send("jobs", 0, { key: "key", replace: true }),
    () => a.get("jobs", "key"),
    () => a.remove("jobs", "key"),
    () => a.peek("jobs", { state: "queued" }),
    () => a.redrive("jobs", { only: "key" }),
    () => a.redrive("jobs", { from: "mail" }),
    () => message.key,
  ])
    await expectError(use, "PROTOCOL_MISMATCH", "too old");
});
