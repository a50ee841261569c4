import { setTimeout as sleep } from "node:timers/promises";
import { describe, expect, test } from "vitest";
import { eventually, expectCountersToAddUp, TRANSPORTS } from "../support/brokers";
import { expectError, gate, range, startPair, statsReach } from "../support/messages";

async function readAll(parts: AsyncIterable<unknown>, into: unknown[] = []) {
  for await (const part of parts) into.push(part);
  return into;
}

describe.each(TRANSPORTS)("over %s", (transport) => {
  test("each request gets its own reply", async () => {
    const { a, b } = await startPair(transport);
    await b.respond("echo", (body) => body);
    const bodies = [undefined, null, Buffer.alloc(0), Buffer.from("raw"), { x: 1 }, ...range(2000)];
    expect(await Promise.all(bodies.map((body) => a.request("echo", body)))).toEqual(bodies);
    await expectCountersToAddUp(a);
  });

  test("a burst that is aborted when only part of it has left leaves nothing running", async () => {
    const { a, b } = await startPair(transport);
    await b.respond("work", (body, { signal }) =>
      body === "after" ? body : new Promise((end) => (signal.onabort = end)),
    );
    const controller = new AbortController();
    const burst = range(100).map((body) => a.request("work", body, { signal: controller.signal }));
    controller.abort("stop");
    const outcomes = await Promise.allSettled(burst);
    expect(outcomes).toEqual(range(100).map(() => ({ status: "rejected", reason: "stop" })));
    expect(await a.request("work", "after")).toBe("after");
    await statsReach(a, { inFlight: 0 });
    await expectCountersToAddUp(a);
  });

  test("replies may come out of order", async () => {
    const { a, b } = await startPair(transport);
    const finish = gate();
    await b.respond("work", (body) => (body === "slow" ? finish.opened.then(() => body) : body));
    const slow = a.request("work", "slow");
    expect(await a.request("work", "quick")).toBe("quick");
    finish.open();
    expect(await slow).toBe("slow");
  });

  test("a responder may return any thenable", async () => {
    const { a } = await startPair(transport);
    await a.respond("late", () => ({ then: (resolve) => void setImmediate(resolve, 1) }));
    await a.respond("broken", () => ({ then: (_, reject) => void setImmediate(reject, "no") }));
    expect(await a.request("late", 0)).toBe(1);
    await expectError(a.request("broken", 0), "REMOTE_ERROR", /threw: no$/);
  });

  test("work goes to a responder with room", async () => {
    const { a, b, client } = await startPair(transport);
    const [started, finish] = [gate(), gate()];
    await b.respond("work", () => (started.open(), finish.opened), { concurrency: 1 });
    const held = a.request("work", 0, { timeoutMs: Infinity });
    await started.opened;
    await (await client()).respond("work", () => "free", { concurrency: 1 });
    expect(await Promise.all(range(10).map(() => a.request("work", 0)))).toEqual(
      Array(10).fill("free"),
    );
    finish.open();
    await held;
  });

  test("a timeout aborts the responder's signal, and the late reply is discarded", async () => {
    const { a, b } = await startPair(transport);
    await b.respond("work", (body, { signal }) =>
      body === "slow" ? new Promise((reply) => (signal.onabort = () => reply("late"))) : body,
    );
    await expectError(a.request("work", "slow", { timeoutMs: 400 }), "TIMEOUT", "work");
    await statsReach(a, { repliesDropped: 1, inFlight: 0 });
    expect(await a.request("work", "next")).toBe("next");
  });

  test("a request that is aborted in the queue is never worked on", async () => {
    const { a, b } = await startPair(transport);
    const finish = gate();
    const seen: number[] = [];
    await b.respond("work", (body) => (seen.push(body), finish.opened), { concurrency: 1 });
    const controller = new AbortController();
    const [first, second, third] = range(3).map((body) =>
      a.request("work", body, body === 1 ? { signal: controller.signal } : {}),
    );
    await statsReach(a, { accepted: 3 });
    controller.abort("stop");
    await expect(second).rejects.toBe("stop");
    await a.stats();
    finish.open();
    await Promise.all([first, third]);
    expect(seen).toEqual([0, 2]);
  });

  test("a throw, or a reply that cannot be sent, arrives as REMOTE_ERROR", async () => {
    const { a, b } = await startPair(transport, { maxMessageBytes: 1000 });
    await b.respond("work", (body) => {
      if (body === "throw") throw new Error("out of paper");
      if (body === "reject") return Promise.reject("plain text");
      return body === "large" ? new Uint8Array(1001) : new Map();
    });
    await expectError(a.request("work", "throw"), "REMOTE_ERROR", "out of paper");
    await expectError(a.request("work", "reject"), "REMOTE_ERROR", "plain text");
    await expectError(a.request("work", "large"), "REMOTE_ERROR", "maxMessageBytes");
    await expectError(a.request("work", "map"), "REMOTE_ERROR", "Map");
  });

  test("nobody listening is NO_RESPONDER, without waiting for the timeout", async () => {
    const { a, b } = await startPair(transport);
    await expectError(a.request("work", 0, { timeoutMs: Infinity }), "NO_RESPONDER", "work");
    await (await b.respond("work", () => 1)).unsubscribe();
    await expectError(readAll(a.requestStream("work", 0, { timeoutMs: Infinity })), "NO_RESPONDER");
  });

  test("a stream gives every part in order, then its error", async () => {
    const { a, b } = await startPair(transport);
    await b.respond("count", async function* ({ count, fail }) {
      yield* range(count);
      if (fail) throw new Error("ran dry");
    });
    await b.respond("one", () => "only");
    expect(await readAll(a.requestStream("count", { count: 500 }))).toEqual(range(500));
    expect(await readAll(a.requestStream("count", { count: 0 }))).toEqual([]);
    expect(await readAll(a.requestStream("one", 0))).toEqual(["only"]);
    expect(await a.request("count", { count: 500 })).toBe(0);
    const parts: unknown[] = [];
    await expectError(
      readAll(a.requestStream("count", { count: 3, fail: true }), parts),
      "REMOTE_ERROR",
      "ran dry",
    );
    expect(parts).toEqual(range(3));
    await statsReach(a, { inFlight: 0 });
  });

  test.each(["return", "abort", "close"])(
    "a stream waits for its reader, and %s cancels it",
    async (way) => {
      const { a, b } = await startPair(transport);
      const ended = gate();
      let made = 0;
      await b.respond("endless", async function* () {
        try {
          for (;;) yield made++;
        } finally {
          ended.open();
        }
      });
      const controller = new AbortController();
      const parts = a.requestStream("endless", 0, { signal: controller.signal });
      await parts.next();
      await eventually(() => expect(made).toBe(16));
      await b.stats().then(() => a.stats());
      if (way === "return") await parts.return!();
      if (way === "abort") controller.abort("stop");
      if (way === "close") await a.close();
      await ended.opened;
      expect(made).toBe(16);
      if (way === "abort") await expect(parts.next()).rejects.toBe("stop");
    },
  );

  test("return cancels a stream that is waiting for a part", async () => {
    const { a, b } = await startPair(transport);
    const [started, cancelled] = [gate(), gate()];
    await b.respond("quiet", (_, { signal }) => {
      signal.onabort = cancelled.open;
      started.open();
      return cancelled.opened;
    });
    const parts = a.requestStream("quiet", 0, { timeoutMs: Infinity });
    const pending = parts.next();
    await started.opened;
    void parts.return!();
    await statsReach(a, { inFlight: 0 });
    expect(await pending).toMatchObject({ done: true });
  });

  test("a stream's timeout is for each part, and a slow reader does not use it up", async () => {
    const { a, b } = await startPair(transport);
    await b.respond("stalls", async function* (_, { signal }) {
      yield* range(40);
      await new Promise((end) => (signal.onabort = end));
    });
    const stream = a.requestStream("stalls", 0, { timeoutMs: 500 });
    const parts = [(await stream.next()).value];
    await sleep(600);
    await expectError(readAll(stream, parts), "TIMEOUT");
    expect(parts).toEqual(range(40));
  });
});
