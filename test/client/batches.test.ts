import { AsyncLocalStorage } from "node:async_hooks";
import { once } from "node:events";
import type { BatchHandler, BatchOptions, BrokerOptions, Client, Message } from "headrace";
import { describe, expect, test } from "vitest";
import { Bursts } from "#internal/client/consume/bursts";
import { BrokerClock } from "#internal/client/link/broker-clock";
import { eventually, expectCountersToAddUp, startBroker, TRANSPORTS } from "../support/brokers";
import { newDataDir } from "../support/durability";
import { recordEvents, startBehindProxy } from "../support/faults";
import {
  expectError,
  gate,
  range,
  sendAll,
  startPair,
  statsReach,
  warningsOf,
} from "../support/messages";
import { runNode } from "../support/processes";

/** Longer than any test. */
const NEVER = 600_000;
const bodiesOf = (messages: Message[]) => messages.map(({ body }) => body);
const withRule = (rule: object): BrokerOptions => ({ channels: [{ match: "jobs", ...rule }] });

/** Subscribes to "jobs", and notes the bodies of each batch. */
async function watch(client: Client, options?: BatchOptions, handler?: BatchHandler) {
  const batches: number[][] = [];
  const noting: BatchHandler = (messages) => {
    batches.push(bodiesOf(messages));
    return handler?.(messages);
  };
  const subscription = await client.subscribeBatch("jobs", noting, options);
  const reach = (expected: unknown[][]) => eventually(() => expect(batches).toEqual(expected));
  return { batches, subscription, reach };
}

/** The client has these in a batch that is not full. */
async function gather(client: Client, bodies: unknown[]) {
  await sendAll(client, "jobs", bodies);
  await statsReach(client, { queued: 0, inFlight: bodies.length });
}

describe.each(TRANSPORTS)("over %s", (transport) => {
  test.each([false, true])("a backlog comes in full batches, with ack %s", async (ack) => {
    const { a, b } = await startPair(transport);
    await sendAll(a, "jobs", range(2500));
    const { reach } = await watch(b, { ack });
    await reach([range(1000), range(1000, 1000), range(500, 2000)]);
    await statsReach(a, { consumed: 2500, redelivered: 0 });
  });

  test("a batch goes when it is full, or when its wait is over", async () => {
    const { a, b } = await startPair(transport);
    const full = await watch(b, { max: 3, waitMs: NEVER });
    for (const body of range(4)) await a.send("jobs", body);
    await full.reach([[0, 1, 2]]);
    await full.subscription.unsubscribe();
    await (await watch(b, { max: 3, waitMs: 20 })).reach([[3]]);
  });
});

describe("filling", () => {
  test.each([{}, { prefetch: 0 }, { prefetch: 25 }, { prefetch: 25, ack: true, concurrency: 3 }])(
    "a slow handler's batches are full, with %o",
    async (options) => {
      const { a, b } = await startPair("tcp");
      await sendAll(a, "jobs", range(50));
      const slow = () => new Promise((resolve) => setTimeout(resolve, 35));
      const { reach } = await watch(b, { max: 10, ...options }, slow);
      await reach(range(5).map((index) => range(10, 10 * index)));
    },
  );

  test("a batch that waits is not taken for a stalled buffer, and its wait is no part of ackTimeoutMs", async () => {
    const { a, b } = await startPair("tcp");
    const warnings = warningsOf(b);
    await sendAll(a, "jobs", [0, 1]);
    await sendAll(a, "timed", [0, 1]);
    await b.subscribeBatch("timed", () => {}, { ack: true, ackTimeoutMs: 400, waitMs: 800 });
    await (await watch(b, { waitMs: 800 })).reach([[0, 1]]);
    await statsReach(a, { consumed: 4, delivered: 4, returned: 0 });
    expect(warnings).toEqual([]);
  });

  test.each([false, true])("a large batch fills from a trickle, with ack %s", async (ack) => {
    const { a, b } = await startPair("tcp");
    const { reach } = await watch(b, { ack, max: 3002, waitMs: NEVER });
    await gather(a, range(3000));
    await a.send("jobs", 3000);
    await a.send("jobs", 3001);
    await reach([range(3002)]);
  });

  test("more is expected after a frame with many bytes or runs, and not after a trickle", () => {
    const [bursts, clock] = [new Bursts(), new BrokerClock(() => {})];
    const frame = (at: number, sizes: number[]) => {
      const arrival = clock.observe(at, at);
      for (const size of sizes) bursts.add(arrival, size);
      return bursts.endsAt > at;
    };
    expect(range(200).some((at) => frame(at, [1000]))).toBe(false);
    expect(frame(300, [30_000, 30_000])).toBe(true);
    expect(frame(400, Array(256).fill(1))).toBe(true);
    expect(frame(500, [1])).toBe(false);
  });

  test("the largest options work", async () => {
    const { a, b } = await startPair("tcp");
    const { reach } = await watch(b, { ack: true, max: 1e6, concurrency: 1e6 });
    await a.send("jobs", 0);
    await reach([[0]]);
  });

  test("`concurrency` counts batches, and two workers share a backlog", async () => {
    const { a, b } = await startPair("tcp");
    const { open, opened } = gate();
    await sendAll(a, "jobs", range(100));
    const first = await watch(a, { ack: true, max: 10, concurrency: 2 }, () => opened);
    const second = await watch(b, { ack: true, max: 10 }, () => opened);
    await first.reach([range(10), range(10, 10)]);
    await second.reach([range(10, 20)]);
    open();
    await statsReach(a, { consumed: 100 });
    expect([...first.batches, ...second.batches].flat().sort((x, y) => x - y)).toEqual(range(100));
  });
});

describe("outcomes", () => {
  test.each([false, true])(
    "returning acknowledges the rest, whatever became of the array (async: %s)",
    async (isAsync) => {
      const { a, b } = await startPair("tcp", withRule({ deadLetter: "failed" }));
      await sendAll(a, "jobs", range(5));
      let kept: Message[] = [];
      await watch(b, { ack: true }, (messages) => {
        messages.shift()!.nack({ final: true });
        messages.pop()!.defer(NEVER);
        kept = messages.reverse();
        messages.length = 2;
        return isAsync ? Promise.resolve() : undefined;
      });
      await statsReach(a, { consumed: 3, inFlight: 0 });
      expect((await a.peek("jobs")).messages).toMatchObject([{ body: 4, state: "delayed" }]);
      expect((await a.receive("failed")).body).toBe(0);
      expect(bodiesOf(kept)).toEqual([3, 2]);
    },
  );

  test.each([false, true])(
    "a throw fails the rest, with one warning (async: %s)",
    async (isAsync) => {
      const { a, b } = await startPair("tcp", withRule({ maxDeliveries: 1, deadLetter: "failed" }));
      const warnings = warningsOf(b);
      const cause = new Error("no database");
      await sendAll(a, "jobs", range(3));
      await watch(b, { ack: true }, (messages) => {
        messages.splice(0)[1].ack();
        if (isAsync) return Promise.reject(cause);
        throw cause;
      });
      const failure = { error: expect.stringContaining("no database") };
      expect(await a.receive("failed")).toMatchObject({ body: 0, failure });
      expect(await a.receive("failed")).toMatchObject({ body: 2, failure });
      expect(warnings).toMatchObject([{ cause, channel: "jobs", bodies: [0, 1, 2] }]);
      expect(warnings[0].message).toMatch(/no database \(a batch of 3\)/);
    },
  );

  test("each call runs in the subscription's async context", async () => {
    const { a, b } = await startPair("tcp");
    const storage = new AsyncLocalStorage<string>();
    const stores: unknown[] = [];
    await sendAll(a, "jobs", range(6));
    await storage.run("subscribed", () =>
      watch(b, { max: 2, prefetch: 6 }, () => {
        stores.push(storage.getStore());
        storage.enterWith("entered");
      }),
    );
    await eventually(() => expect(stores).toEqual(Array(3).fill("subscribed")));
  });

  test.each<[unknown, RegExp]>([
    [{ max: 0 }, /max/],
    [{ max: 1.5 }, /max/],
    [{ waitMs: -1 }, /waitMs/],
    [{ waitMs: Infinity }, /waitMs/],
    [{ prefetch: 999 }, /prefetch.*at least `max`/],
    [{ ackTimeoutMs: 5 }, /needs `ack: true`/],
    [{ waitMS: 5 }, /did you mean "waitMs"/],
  ])("%o is refused", async (options, text) => {
    const client = await (await startBroker("embedded")).client();
    await expectError(watch(client, options as BatchOptions), "INVALID_OPTION", text);
  });

  test("it needs a handler", async () => {
    const client = await (await startBroker("embedded")).client();
    await expectError(client.subscribeBatch("jobs", {} as never), "INVALID_OPTION", "a function");
  });
});

describe.each([false, true])("while a batch gathers, with ack %s,", (ack) => {
  const options = { ack, max: 3, waitMs: NEVER };

  test("what is removed, is purged or expires is left out", async () => {
    const { a, b } = await startPair("tcp");
    const { reach } = await watch(b, options);
    await gather(b, ["purged", "purged"]);
    await b.purge("jobs");
    await b.send("jobs", "expires", { ttlMs: 100 });
    await statsReach(a, { expired: 1 });
    await b.send("jobs", 0);
    await b.send("jobs", "removed", { key: "k" });
    await statsReach(b, { inFlight: 2 });
    expect(await b.remove("jobs", "k")).toBe(true);
    await sendAll(b, "jobs", [1, 2]);
    await reach([[0, 1, 2]]);
    await expectCountersToAddUp(a);
  });

  test.each(["unsubscribe", "abort", "close"])("%s gives it back, at no attempt", async (how) => {
    const { a, b } = await startPair("tcp");
    const controller = new AbortController();
    const { batches, subscription } = await watch(b, { ...options, signal: controller.signal });
    await gather(b, [0, 1]);
    if (how === "abort") controller.abort();
    else await (how === "close" ? b.close() : subscription.unsubscribe());
    expect(await a.receive("jobs")).toMatchObject({ body: 0, deliveries: 1 });
    expect(await a.receive("jobs")).toMatchObject({ body: 1, deliveries: 1 });
    expect(batches).toEqual([]);
  });

  test("a pause gives it back", async () => {
    const { a, b } = await startPair("tcp");
    const { reach } = await watch(b, options);
    await gather(a, [0, 1]);
    await a.pause("jobs");
    await statsReach(a, { queued: 2, inFlight: 0 });
    await a.send("jobs", 2);
    await a.resume("jobs");
    await reach([[0, 1, 2]]);
    await statsReach(a, { consumed: 3, redelivered: 0 });
  });

  test("a break in the connection changes nothing", async () => {
    const { proxy, far, near, events } = await startBehindProxy();
    const { reach } = await watch(far, options);
    await gather(far, [0, 1]);
    proxy.cut();
    await near.send("jobs", 2);
    await reach([[0, 1, 2]]);
    expect(events).toEqual(["disconnect", "resumed"]);
  });
});

test("a batch that gathers does not keep the process alive after close", async () => {
  const program = `
    import { Broker } from "headrace";
    const broker = await Broker.start({ listen: [] });
    const client = await broker.connect();
    await client.subscribeBatch("jobs", () => console.log("called"), { waitMs: ${NEVER} });
    await client.send("jobs", 0);
    while ((await client.stats()).inFlight === 0);
    await new Promise(setImmediate);
    await client.close();
    await broker.close();`;
  const { exited } = runNode(["--input-type=module", "-e", program]);
  expect(await exited).toMatchObject({ code: 0, stdout: "", stderr: "" });
});

describe("a running batch", () => {
  test("times out as one, and a handler that stops for that is no warning", async () => {
    const { a, b } = await startPair("tcp");
    const warnings = warningsOf(b);
    await sendAll(a, "jobs", range(1000));
    await watch(b, { ack: true, ackTimeoutMs: 200 }, async ([{ deliveries, signal }]) => {
      if (deliveries > 1) return;
      await once(signal, "abort");
      signal.throwIfAborted();
    });
    await statsReach(a, { consumed: 1000, redelivered: 1000 });
    expect(warnings).toEqual([]);
  });

  test("that hangs gives up its place with one warning, once its last message is settled", async () => {
    const { a, b } = await startPair("tcp");
    const warnings = warningsOf(b);
    await sendAll(a, "jobs", range(3));
    const { reach } = await watch(b, { ack: true, ackTimeoutMs: 200 }, async (messages) => {
      if (messages[0].deliveries > 1) return;
      messages[2].extend(NEVER);
      await once(messages[0].signal, "abort");
      await b.stats();
      if (!messages[2].signal.aborted) messages[2].ack();
      await gate().opened;
    });
    await reach([range(3), range(2)]);
    await statsReach(a, { consumed: 3 });
    expect(warnings).toMatchObject([
      { code: "TIMEOUT", message: expect.stringMatching(/still running/) },
    ]);
  });

  test("has only a removed message signalled, and a throw for that fails the others", async () => {
    const { a, b } = await startPair("tcp");
    const warnings = warningsOf(b);
    await Promise.all(range(3).map((body) => a.send("jobs", body, { key: `${body}` })));
    let aborted: boolean[] = [];
    const { reach } = await watch(b, { ack: true }, async (messages) => {
      if (messages[0].deliveries > 1) return;
      await once(messages[1].signal, "abort");
      aborted = messages.map(({ signal }) => signal.aborted);
      messages[1].signal.throwIfAborted();
    });
    await reach([range(3)]);
    await a.remove("jobs", "1");
    await statsReach(a, { consumed: 2, purged: 1, redelivered: 2 });
    expect(aborted).toEqual([false, true, false]);
    expect(warnings).toHaveLength(1);
  });

  test.each([false, true])("is signalled when close gives up, with ack %s", async (ack) => {
    const { a, b } = await startPair("tcp");
    await sendAll(a, "jobs", range(2));
    let signals: AbortSignal[] = [];
    const { reach } = await watch(b, { ack }, (messages) => {
      signals = messages.map(({ signal }) => signal);
      return gate().opened;
    });
    await reach([range(2)]);
    await expect(b.close({ timeoutMs: 20 })).rejects.toThrow(/handler/);
    expect(signals.map(({ aborted }) => aborted)).toEqual([true, true]);
    await statsReach(a, ack ? { queued: 2 } : { consumed: 2 });
  });

  test("is waited for by close", async () => {
    const { a, b } = await startPair("tcp");
    const { open, opened } = gate();
    await sendAll(a, "jobs", range(3));
    await (await watch(b, { ack: true, max: 2 }, () => opened)).reach([range(2)]);
    const closed = b.close();
    await statsReach(a, { queued: 1, inFlight: 2 });
    open();
    await closed;
    expect(await a.stats()).toMatchObject({ consumed: 2, queued: 1 });
  });
});

describe("after a restart of the broker", () => {
  async function startRestartable(options?: BrokerOptions) {
    const { broker, url, client } = await startBroker("tcp", options);
    const restart = async () => {
      await broker.close();
      await startBroker("tcp", { ...options, listen: [url] });
    };
    return { worker: await client({ timeoutMs: 30_000 }), restart };
  }

  test("a running batch is reclaimed, and one that gathered comes again", async () => {
    const { worker, restart } = await startRestartable({ dataDir: newDataDir() });
    const events = recordEvents(worker);
    const { open, opened } = gate();
    const deliveries: number[] = [];
    const options = { ack: true, max: 3, concurrency: 2, waitMs: NEVER };
    const { reach } = await watch(worker, options, (messages) => {
      deliveries.push(...messages.map((message) => message.deliveries));
      return opened;
    });
    await gather(worker, range(5));
    await reach([range(3)]);
    await restart();
    await worker.send("jobs", 5);
    await reach([range(3), range(3, 3)]);
    open();
    await statsReach(worker, { consumed: 6, queued: 0, inFlight: 0 });
    expect(deliveries).toEqual(Array(6).fill(1));
    expect(events).toEqual(["disconnect", "restored"]);
  });

  test("what had gathered without ack, which no broker has now, is handed over", async () => {
    const { worker, restart } = await startRestartable();
    const { reach } = await watch(worker, { max: 3, waitMs: NEVER });
    await gather(worker, range(2));
    await restart();
    await reach([range(2)]);
    await sendAll(worker, "jobs", range(3, 2));
    await reach([range(2), range(3, 2)]);
  });
});

describe("lanes and limits", () => {
  test.each([0, 10])(
    "a channel's concurrency below `max` bounds a batch, with waitMs %d",
    async (waitMs) => {
      const { a, b } = await startPair("tcp", withRule({ concurrency: 2 }));
      await sendAll(a, "jobs", range(5));
      await (await watch(b, { ack: true, waitMs }, async () => {})).reach([[0, 1], [2, 3], [4]]);
    },
  );

  test("with lanes.concurrency 1, a batch has one message of each lane", async () => {
    const { a, b } = await startPair("tcp", withRule({ lanes: { concurrency: 1 } }));
    await Promise.all(range(6).map((body) => a.send("jobs", body, { lane: body < 3 ? "x" : "y" })));
    const { reach } = await watch(b, { ack: true, waitMs: 10 });
    await reach(range(3).map((body) => [body, body + 3]));
  });

  test("a rate counts messages", async () => {
    const { a, b } = await startPair("tcp", withRule({ rate: { max: 3, perMs: NEVER } }));
    await sendAll(a, "jobs", range(5));
    await (await watch(b, { max: 2 })).reach([[0, 1], [2]]);
    await statsReach(a, { consumed: 3, queued: 2 });
  });

  test("an urgent message is in the next batch, whatever was fetched ahead", async () => {
    const { a, b } = await startPair("tcp");
    const { open, opened } = gate();
    await sendAll(a, "jobs", range(100));
    const { batches, reach } = await watch(b, { ack: true, max: 5, prefetch: 50 }, () => opened);
    await reach([range(5)]);
    await a.send("jobs", "urgent", { priority: 1 });
    await statsReach(a, { inFlight: 5 });
    open();
    await statsReach(a, { consumed: 101 });
    expect(batches[1]).toEqual(["urgent", 5, 6, 7, 8]);
  });
});
