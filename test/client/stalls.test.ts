import { EventEmitter, on } from "node:events";
import { PassThrough } from "node:stream";
import { describe, expect, test } from "vitest";
import { eventually, TRANSPORTS } from "../support/brokers";
import {
  block,
  collect,
  gate,
  range,
  reader,
  sendAll,
  startPair,
  statsReach,
} from "../support/messages";

describe.each(TRANSPORTS)("over %s", (transport) => {
  test("a message that times out gives back its credit, once", async () => {
    const { a, b } = await startPair(transport, {
      channels: [{ match: "jobs", maxDeliveries: 1 }],
    });
    await sendAll(a, "jobs", range(10));
    const next = reader(await b.subscribe("jobs", { ack: true, ackTimeoutMs: 300, prefetch: 2 }));
    const late = [await next(), await next()];
    const held = [await next(), await next()];
    for (const message of held) message.extend(600_000);
    for (const message of late) message.ack();
    await b.stats();
    expect(await b.stats()).toMatchObject({ delivered: 4, dropped: 2 });
  });

  test("a stuck worker gives even its first few jobs to an idle one", async () => {
    const { a, b } = await startPair(transport);
    await sendAll(a, "jobs", range(5));
    await a.subscribe("jobs", () => gate().opened, { ack: true });
    await statsReach(a, { inFlight: 5 });
    const taken = await collect(b, "jobs");
    await eventually(() => expect(taken).toEqual([1, 2, 3, 4]));
  });

  test("a worker that blocks the event loop gives its buffer back after one job", async () => {
    const { a } = await startPair(transport);
    await sendAll(a, "jobs", range(4));
    const counts: Promise<{ returned: number }>[] = [];
    await a.subscribe("jobs", ({ body }) =>
      body === 0 ? block(400) : void counts.push(a.stats()),
    );
    await eventually(() => expect(counts).toHaveLength(3));
    expect((await counts[0]).returned).toBe(3);
  });

  test.each(["events", "a Readable", "a generator"])(
    "a cancelled stream of %s that is quiet frees its slot",
    async (kind) => {
      const { a, b } = await startPair(transport);
      const [feed, readable, asked] = [new EventEmitter(), new PassThrough(), gate()];
      async function* generator() {
        yield await gate().opened;
      }
      const source = () =>
        kind === "events" ? on(feed, "line") : kind === "a Readable" ? readable : generator();
      await b.respond("tail", (body) => (body === "ping" ? "pong" : (asked.open(), source())), {
        concurrency: 1,
      });
      const parts = a.requestStream("tail", "follow");
      const first = parts.next();
      await asked.opened;
      await parts.return!();
      expect(await first).toMatchObject({ done: true });
      expect(await a.request("tail", "ping")).toBe("pong");
      expect([feed.listenerCount("line"), readable.destroyed]).toEqual([0, kind === "a Readable"]);
      await b.close();
    },
  );

  test.each(["send", "groupSend"] as const)(
    "a %s does not overtake an earlier ack",
    async (method) => {
      const { a } = await startPair(transport, { capacity: 2 });
      await a.groupAdd("jobs", "jobs");
      await a.send("jobs", 0);
      const message = await reader(await a.subscribe("jobs", { ack: true, prefetch: 1 }))();
      const first = a[method]("jobs", 1);
      message.ack();
      await Promise.all([first, a[method]("jobs", 2)]);
      expect(await a.stats()).toMatchObject({ accepted: 3, dropped: 0 });
    },
  );
});
