import type { BrokerOptions, Client, Message, SubscribeOptions } from "headrace";
import { describe, expect, test } from "vitest";
import { eventually, startBroker, TRANSPORTS } from "../support/brokers";
import { startBehindProxy } from "../support/faults";
import { range, reader, sendAll, startPair, statsReach } from "../support/messages";

const NEVER = 600_000;
const ruled = (rule: object): BrokerOptions => ({ channels: [{ match: "jobs*", ...rule }] });

/** A subscriber that stays on each message from `holdsFrom` on, until the test lets it go on. */
async function startWorker(
  style: string,
  client: Client,
  channel: string,
  options: SubscribeOptions,
  holdsFrom = 0,
) {
  const seen: unknown[] = [];
  let release: (() => void) | undefined;
  const work = async (message: Message) => {
    if (seen.push(message.body) > holdsFrom)
      await new Promise<void>((resolve) => (release = resolve));
    message.ack();
  };
  if (style === "handler") {
    await client.subscribe(channel, work, options);
  } else {
    const stream = await client.subscribe(channel, options);
    void (async () => {
      for await (const message of stream) await work(message);
    })();
  }
  const reach = (count: number) => eventually(() => expect(seen).toHaveLength(count));
  const step = () => {
    release!();
    return reach(seen.length + 1);
  };
  const finish = () => {
    holdsFrom = Infinity;
    release!();
  };
  return { seen, reach, step, finish };
}

describe.each([
  ["handler", "shared"],
  ["handler", "process"],
  ["loop", "shared"],
  ["loop", "process"],
])("a %s on a %s channel", (style, kind) => {
  const channel = kind === "shared" ? "jobs" : "jobs!own";

  test.each([{}, { prefetch: 50 }])("fetches on demand under a limit, with %o", async (options) => {
    const { a, b } = await startPair("tcp", ruled({ concurrency: 100 }));
    await sendAll(a, channel, range(60));
    const worker = await startWorker(style, b, channel, { ack: true, ...options }, 50);
    await worker.reach(51);
    expect(await b.stats()).toMatchObject({ delivered: 51, inFlight: 1 });
    worker.finish();
    await statsReach(a, { consumed: 60, delivered: 60 });
  });

  test.each([false, true])("gives its buffer back at a pause, with ack %s", async (ack) => {
    const { a, b } = await startPair("tcp");
    await sendAll(a, channel, range(10));
    const worker = await startWorker(style, b, channel, { ack, prefetch: 20 });
    await worker.reach(1);
    await a.pause(channel);
    await statsReach(a, { queued: 9 });
    worker.finish();
    await statsReach(a, { consumed: 1, inFlight: 0 });
    expect(worker.seen).toEqual([0]);
    await a.resume(channel);
    await statsReach(a, { consumed: 10, redelivered: 0, subscriptions: 1 });
    expect(worker.seen).toEqual(range(10));
  });

  test("gives a fixed prefetch back for the first urgent message", async () => {
    const { a, b } = await startPair("tcp");
    await sendAll(a, channel, range(10));
    const worker = await startWorker(style, b, channel, { ack: true, prefetch: 20 });
    await worker.reach(1);
    await a.send(channel, "urgent", { priority: 1 });
    await statsReach(a, { inFlight: 1 });
    worker.finish();
    await statsReach(a, { consumed: 11, redelivered: 0 });
    expect(worker.seen).toEqual([0, "urgent", ...range(9, 1)]);
  });

  test("that slows down makes way for an urgent message", async () => {
    const { a, b } = await startPair("tcp");
    await sendAll(a, channel, range(1000));
    const worker = await startWorker(style, b, channel, { ack: true }, 500);
    await worker.reach(501);
    await a.send(channel, "urgent", { priority: 1 });
    await statsReach(a, { inFlight: 1 });
    await worker.step();
    expect(worker.seen.at(-1)).toBe("urgent");
    worker.finish();
  });

  test("still fetches on demand after a restart of the broker", async () => {
    const options = ruled({ rate: { max: 100, perMs: NEVER } });
    const { broker, url, client } = await startBroker("tcp", options);
    const b = await client({ timeoutMs: 30_000 });
    const worker = await startWorker(style, b, channel, { prefetch: 50 });
    await broker.close();
    await startBroker("tcp", { ...options, listen: [url] });
    await sendAll(b, channel, range(5));
    await worker.reach(1);
    await worker.step();
    expect(await b.stats()).toMatchObject({ delivered: 2 });
    worker.finish();
  });
});

test("`receive` takes one start of a rate for each message, and waits out a pause", async () => {
  const { a, b } = await startPair("tcp", ruled({ rate: { max: 3, perMs: NEVER } }));
  await a.pause("jobs");
  await sendAll(a, "jobs", range(5));
  const waiting = [b.receive("jobs"), b.receive("jobs")];
  await statsReach(b, { subscriptions: 1, delivered: 0 });
  await a.resume("jobs");
  expect(await Promise.all(waiting)).toMatchObject([{ body: 0 }, { body: 1 }]);
  expect((await b.receive("jobs")).body).toBe(2);
  await statsReach(a, { delivered: 3, consumed: 3, queued: 2 });
});

test.each(TRANSPORTS)(
  "over %s, what a limited channel delivered to a blocked event loop goes back and is counted afresh",
  async (transport) => {
    const { a, b } = await startPair(transport, ruled({ rate: { max: 3, perMs: NEVER } }));
    await a.pause("jobs");
    await sendAll(a, "jobs", range(5));
    const seen: unknown[] = [];
    const work = ({ body, deliveries }: Message) => {
      if (seen.push([body, deliveries]) === 1)
        Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 150);
    };
    await b.subscribe("jobs", work, { ack: true, concurrency: 10 });
    await a.resume("jobs");
    await statsReach(a, { consumed: 3, queued: 2 });
    expect(seen).toEqual(range(3).map((body) => [body, 1]));
    expect((await a.stats()).returned).toBeGreaterThanOrEqual(2);
  },
);

test("a pause that came during a break takes the buffer back after it", async () => {
  const { proxy, far, near } = await startBehindProxy();
  await sendAll(near, "jobs", range(10));
  const worker = await startWorker("handler", far, "jobs", { ack: true, prefetch: 20 });
  await worker.reach(1);
  proxy.sever();
  await near.pause("jobs");
  proxy.mend();
  await statsReach(near, { queued: 9, inFlight: 1 });
  worker.finish();
});

describe("with priorities, `prefetch` as a bound on what is unacknowledged", () => {
  test("counts what was handed over before the buffer went back", async () => {
    const { a, b } = await startPair("tcp");
    await sendAll(a, "jobs", range(10));
    const next = reader(await b.subscribe("jobs", { ack: true, prefetch: 3 }));
    const held = [await next(), await next()];
    await b.send("jobs", "urgent", { priority: 1 });
    await statsReach(b, { inFlight: 2 });
    expect((await next()).body).toBe("urgent");
    const fourth = next();
    await b.stats();
    expect(await b.stats()).toMatchObject({ inFlight: 3 });
    held[0].ack();
    expect((await fourth).body).toBe(2);
  });

  test("lets one more come for each that is acknowledged", async () => {
    const { a, b } = await startPair("tcp");
    await a.send("jobs", "urgent", { priority: 1 });
    await sendAll(a, "jobs", range(200));
    const next = reader(await b.subscribe("jobs", { ack: true, prefetch: 100 }));
    const held = [];
    while (held.length < 100) held.push(await next());
    held[0].ack();
    expect((await next()).body).toBe(99);
  });
});
