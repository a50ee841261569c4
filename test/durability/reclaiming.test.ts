import { once } from "node:events";
import { type BrokerOptions, type Client, connect, type Message } from "headrace";
import { expect, test } from "vitest";
import { closing, eventually, startBroker } from "../support/brokers";
import { bodiesIn, newDataDir } from "../support/durability";
import { socketPath } from "../support/faults";
import { gate, range, reader, sendAll, statsReach, warningsOf } from "../support/messages";
import { startProxy } from "../support/proxy";

const nextLink = (client: Client) => once(client as never, "reconnect");

/** A durable broker that can be replaced, and a remote worker of it. */
async function startRestartable(more: BrokerOptions = {}) {
  const options = { listen: `ipc://${socketPath()}`, dataDir: newDataDir(), ...more };
  let { broker, client } = await startBroker("tcp", options);
  const worker = await client({ timeoutMs: 30_000 });
  const restart = async (inTheGap?: () => void) => {
    const reconnected = nextLink(worker);
    await broker.close();
    await eventually(() => expect(worker.connected).toBe(false));
    inTheGap?.();
    ({ broker, client } = await startBroker("tcp", options));
    await reconnected;
    await worker.stats();
  };
  return { worker, restart };
}

test("a running job is kept through two restarts, and what was fetched ahead loses no attempt", async () => {
  const { worker, restart } = await startRestartable({
    channels: [{ match: "jobs", maxDeliveries: 1 }],
  });
  await sendAll(worker, "jobs", range(4));
  const { open, opened } = gate();
  const messages: Message[] = [];
  const work = (message: Message) => (messages.push(message), opened);
  await worker.subscribe("jobs", work, { ack: true, concurrency: 2, prefetch: 4 });
  await eventually(() => expect(messages).toHaveLength(2));
  await restart();
  await restart();
  open();
  await statsReach(worker, { consumed: 4, subscriptions: 1 });
  expect(
    messages.map(({ body, deliveries, signal }) => [body, deliveries, signal.aborted]),
  ).toEqual(range(4).map((body) => [body, 1, false]));
});

test("each outcome that is made in the gap counts", async () => {
  const { worker, restart } = await startRestartable();
  await sendAll(worker, "jobs", ["acked", "failed", "deferred"]);
  const next = reader(await worker.subscribe("jobs", { ack: true }));
  const [acked, failed, deferred] = [await next(), await next(), await next()];
  await restart(() => {
    acked.ack();
    failed.nack({ final: true, reason: "in the gap" });
    deferred.defer(3_600_000);
  });
  expect(await worker.stats()).toMatchObject({ consumed: 1, delayed: 1, delivered: 0 });
  expect((await worker.peek("jobs.failed")).messages).toMatchObject([{ error: "in the gap" }]);
});

test("a worker that has unsubscribed keeps its running job", async () => {
  const { worker, restart } = await startRestartable();
  await worker.send("jobs", 0);
  const [started, finished] = [gate(), gate()];
  const work = () => (started.open(), finished.opened);
  const subscription = await worker.subscribe("jobs", work, { ack: true });
  await started.opened;
  await subscription.unsubscribe();
  await restart();
  finished.open();
  await statsReach(worker, { consumed: 1, delivered: 0, subscriptions: 0 });
});

test("a worker that closes before the broker is back says that its job may run again", async () => {
  const { broker, client } = await startBroker("tcp", { dataDir: newDataDir() });
  const worker = await client();
  const warnings = warningsOf(worker);
  await worker.send("jobs", 0);
  const message = await reader(await worker.subscribe("jobs", { ack: true }))();
  await broker.close();
  message.ack();
  await worker.close({ timeoutMs: 0 });
  await eventually(() => expect(warnings[0].message).toContain("outcome of 1 of its jobs"));
});

test("without ack, what was fetched ahead is handed over once", async () => {
  const { worker, restart } = await startRestartable();
  await sendAll(worker, "jobs", range(30));
  const { open, opened } = gate();
  const bodies: unknown[] = [];
  await worker.subscribe("jobs", ({ body }) => (bodies.push(body), opened), { prefetch: 10 });
  await statsReach(worker, { inFlight: 10, consumed: 1 });
  await restart();
  open();
  await statsReach(worker, { consumed: 29, subscriptions: 1 });
  expect(bodies).toEqual(range(30));
});

test.each([
  ["reclaimMs is 0", { reclaimMs: 0 }, [0]],
  ["its channel is not durable", { channels: [{ match: "*", durable: false }] }, []],
])("a running job is signalled after a restart if %s", async (_, options, left) => {
  const { worker, restart } = await startRestartable(options);
  await worker.send("jobs", 0);
  const message = await reader(await worker.subscribe("jobs", { ack: true, prefetch: 0 }))();
  await restart();
  expect(message.signal.reason.message).toContain("could not be reclaimed");
  expect(await bodiesIn(worker, "jobs")).toEqual(left);
});

test("after a long break, a worker keeps the jobs that nobody has taken", async () => {
  const { url, client } = await startBroker("tcp", { graceMs: 0 });
  const proxy = await startProxy(url);
  const [other, worker] = [await client(), closing(await connect(proxy.url))];
  const warnings = warningsOf(worker);
  await sendAll(other, "jobs", ["taken", "kept"]);
  const next = reader(await worker.subscribe("jobs", { ack: true, prefetch: 0 }));
  const [taken, kept] = [await next(), await next()];
  proxy.sever();
  expect((await other.receive("jobs")).body).toBe("taken");
  proxy.mend();
  await nextLink(worker);
  await worker.stats();
  expect([taken.signal.aborted, kept.signal.aborted]).toEqual([true, false]);
  for (const message of [taken, kept]) message.ack();
  await statsReach(other, { consumed: 2, queued: 0, inFlight: 0 });
  await eventually(() => expect(warnings[0].message).toContain("finished too late"));
});
