import { type Client, type MessageStream } from "headrace";
import { describe, expect, test } from "vitest";
import { SessionClient } from "#internal/client/client";
import { TRANSPORTS } from "../support/brokers";
import {
  expectError,
  gate,
  range,
  reader,
  sendAll,
  startPair,
  statsReach,
} from "../support/messages";

const ENDINGS: Record<
  string,
  (jobs: MessageStream, client: Client, stop: AbortController) => unknown
> = {
  close: (_jobs, client) => client.close(),
  unsubscribe: (jobs) => jobs.unsubscribe(),
  abort: (_jobs, _client, stop) => stop.abort(),
  lapse: () => {},
};

describe.each(TRANSPORTS)("over %s", (transport) => {
  test.each(Object.keys(ENDINGS))(
    "a body that a %s interrupts finishes, sends and acknowledges",
    async (ending) => {
      const { a, b } = await startPair(transport);
      await sendAll(a, "jobs", range(3));
      const [started, finish, stop] = [gate(), gate(), new AbortController()];
      const ttlMs = ending === "lapse" ? 500 : undefined;
      const jobs = await b.subscribe("jobs", {
        ack: true,
        signal: stop.signal,
        ttlMs,
        prefetch: 3,
      });
      const loop = (async () => {
        for await (const message of jobs) {
          started.open();
          await finish.opened;
          message.ack();
          await b.send("results", message.body);
        }
      })();
      await started.opened;
      const ended = ENDINGS[ending](jobs, b, stop);
      await statsReach(a, { queued: 2, inFlight: 1 });
      finish.open();
      await Promise.all([loop, ended]);
      await statsReach(a, { consumed: 1, queued: 3, inFlight: 0, subscriptions: 0 });
      expect((await a.receive("results")).body).toBe(0);
      expect(await a.receive("jobs")).toMatchObject({ body: 1, deliveries: 1 });
    },
  );

  test("what an interrupted body leaves unsettled fails when the body ends", async () => {
    const { a, b } = await startPair(transport);
    await a.send("jobs", 0);
    const jobs = await b.subscribe("jobs", { ack: true });
    for await (const { deliveries } of jobs) {
      await jobs.unsubscribe();
      expect(await b.stats()).toMatchObject({ inFlight: deliveries });
    }
    expect(await a.receive("jobs")).toMatchObject({ body: 0, deliveries: 2 });
  });

  test("a reader that settles its message and drops its iterator is forgotten", async () => {
    const { a, b } = await startPair(transport);
    await a.send("jobs", 0);
    const jobs = await b.subscribe("jobs", { ack: true });
    const message = await reader(jobs)();
    await jobs.unsubscribe();
    message.ack();
    await statsReach(a, { consumed: 1, subscriptions: 0 });
    expect(SessionClient.sessionOf(b).consumers.all()).toEqual([]);
  });

  test("one loop's end does not cut short another's body", async () => {
    const { a, b } = await startPair(transport);
    await sendAll(a, "jobs", range(2));
    const jobs = await b.subscribe("jobs", { ack: true });
    const other = reader(jobs);
    const held = await other();
    for await (const message of jobs) {
      message.ack();
      break;
    }
    held.ack();
    expect(await other()).toBeUndefined();
    await statsReach(a, { consumed: 2, subscriptions: 0 });
  });

  test.each(["without ack", "after its ack", "just before its ack", "after an abort"])(
    "a body that awaits close %s ends at once",
    async (when) => {
      const { a, client } = await startPair(transport);
      const b = await client({ timeoutMs: 600_000 });
      const stop = new AbortController();
      await a.send("jobs", 0);
      for await (const message of await b.subscribe("jobs", {
        ack: when !== "without ack",
        signal: stop.signal,
      })) {
        if (when === "after an abort") stop.abort();
        if (when !== "just before its ack") message.ack();
        const closed = b.close();
        message.ack();
        await closed;
      }
      await statsReach(a, { consumed: 1, clients: 2 });
    },
  );

  test("close gives up on a stuck body, and says so", async () => {
    const { a, b } = await startPair(transport);
    await a.send("jobs", 0);
    await reader(await b.subscribe("jobs", { ack: true }))();
    await expectError(b.close({ timeoutMs: 50 }), "TIMEOUT", "1 of its handlers");
  });

  test("the end of `await using` refuses what is unsettled", async () => {
    const { a, b } = await startPair(transport);
    await a.send("jobs", 0);
    {
      await using jobs = await b.subscribe("jobs", { ack: true });
      await reader(jobs)();
    }
    expect(await a.receive("jobs")).toMatchObject({ deliveries: 2 });
  });
});
