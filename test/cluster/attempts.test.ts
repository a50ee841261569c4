import { jetstreamManager } from "@nats-io/jetstream";
import { connect } from "headrace";
import { expect, test } from "vitest";
import { AckMode, OpKind } from "#internal/wire/schema";
import { closing, eventually } from "../support/brokers";
import { range, reader, sendAll, statsReach } from "../support/messages";
import { startBrokers, startNats, startTwo, watchNats } from "../support/nats";
import { serve } from "../support/processes";
import { startProxy } from "../support/proxy";
import { opFrame, rawPeer } from "../support/raw-peer";

const channels = ["jobs"];
const rules = (maxDeliveries: number) => ({
  channels: [{ match: "jobs", maxDeliveries, deadLetter: "failed" }],
});

/** JetStream's side of the one cluster channel. */
async function inspect(url: string) {
  const connection = await watchNats(url);
  const manager = await jetstreamManager(connection);
  const stream = await eventually(() => manager.streams.find("headrace.queue.*"));
  const info = () => manager.consumers.info(stream, "workers");
  /** Takes a delivery, which so reaches no broker. */
  const pull = () =>
    connection.request(`$JS.API.CONSUMER.MSG.NEXT.${stream}.workers`, "1", {
      timeout: 10_000,
      noMux: true,
    });
  // The refusal spares the test JetStream's wait.
  const loseDelivery = async () =>
    connection.request((await pull()).reply, "-NAK", { timeout: 10_000 });
  return { connection, manager, stream, info, pull, loseDelivery };
}

/** Takes up to 20 jobs, and dies holding them once it has `count`. */
async function crashWorker(url: string, count: number) {
  const worker = rawPeer(url);
  await worker.greet();
  const subscribe = { kind: OpKind.Subscribe, name: "jobs", id: 1, mode: AckMode.Explicit };
  await worker.send(opFrame(1, { ...subscribe, number: 20 }));
  let held = 0;
  await worker.until(({ ops }) => {
    for (const op of ops) if (op.kind === OpKind.Deliver) held += op.count;
    return held >= count;
  });
  // A gap in its sequence ends its link, with no grace period to wait out.
  await worker.send(opFrame(3, { kind: OpKind.Skip }));
  return held;
}

test.each([1, 2])(
  "with maxDeliveries %i, a job that crashes its worker takes no neighbour with it",
  async (maxDeliveries) => {
    const { a, b, brokers } = await startTwo({ channels }, rules(maxDeliveries));
    await sendAll(a, "jobs", range(10));
    await crashWorker(brokers[0].url, 10);
    expect(await crashWorker(brokers[0].url, 1)).toBe(1);
    const { body: poison, failure } = await a.receive("failed");
    expect(failure).toMatchObject({ reason: "attempts", deliveries: maxDeliveries });
    const done = [poison];
    await b.subscribe("jobs", ({ body }) => void done.push(body), { ack: true });
    await eventually(() => expect(done.toSorted()).toEqual(range(10)));
  },
);

test("last attempts that follow a nack are not made alone", async () => {
  const { a } = await startTwo({ channels }, rules(2));
  await sendAll(a, "jobs", range(3));
  const next = reader(await a.subscribe("jobs", { ack: true, prefetch: 3 }));
  for (const message of [await next(), await next(), await next()]) message.nack();
  for (let count = 0; count < 3; count++) expect((await next()).deliveries).toBe(2);
});

test("a last attempt does not wait for a busy worker beside an idle one on another broker", async () => {
  const { a, b, nats } = await startTwo({ channels }, rules(2));
  await a.send("jobs", "suspect");
  const { connection, info, pull } = await inspect(nats.url);
  const { reply } = await pull();
  await a.send("jobs", "long");
  await reader(await a.subscribe("jobs", { ack: true, prefetch: 5 }))();
  connection.publish(reply, "-NAK");
  await eventually(async () => expect((await info()).delivered.consumer_seq).toBeGreaterThan(2));
  const idle = reader(await b.subscribe("jobs", { ack: true }));
  expect(await idle()).toMatchObject({ body: "suspect", deliveries: 2 });
});

test("a broker's clean stop costs its workers' jobs no attempt", async () => {
  const { a, b, brokers } = await startTwo({ channels }, rules(2));
  await sendAll(b, "jobs", range(20));
  a.on("warning", () => {});
  const next = reader(await a.subscribe("jobs", { ack: true, prefetch: 20 }));
  for (let count = 0; count < 20; count++) await next();
  await brokers[0].broker.close();
  const seen = [];
  const note = ({ body, deliveries }) => void (seen[body] = deliveries);
  await b.subscribe("jobs", note, { ack: true });
  await eventually(() => expect(seen).toEqual(range(20).map(() => 1)));
});

test("deliveries that reach no broker never cost the last attempt", async () => {
  const { a, nats } = await startTwo({ channels }, rules(2));
  await a.send("jobs", "unlucky");
  const { loseDelivery } = await inspect(nats.url);
  for (let count = 0; count < 3; count++) await loseDelivery();
  const job = await reader(await a.subscribe("jobs", { ack: true }))();
  expect(job).toMatchObject({ body: "unlucky", deliveries: 2 });
  job.nack({ reason: "seen" });
  expect((await a.receive("failed")).failure).toMatchObject({ error: "seen", deliveries: 2 });
});

test("a job whose broker dies during its lone last attempt is a dead letter", async () => {
  const nats = await startNats();
  const [{ client }] = await startBrokers([nats.url], { channels }, rules(1));
  const a = await client();
  await a.send("jobs", "fatal");
  const { loseDelivery, manager } = await inspect(nats.url);
  await loseDelivery();
  const flags = ["--cluster-servers", nats.url, "--cluster-channels", "jobs"];
  const doomed = await serve(undefined, [
    ...flags,
    "--channels",
    JSON.stringify(rules(1).channels),
  ]);
  const worker = closing(await connect(doomed.url)).on("warning", () => {});
  await reader(await worker.subscribe("jobs", { ack: true }))();
  await eventually(async () =>
    expect((await manager.streams.info("headrace_returns")).state.messages).toBe(1),
  );
  doomed.child.kill("SIGKILL");
  const seen = [];
  await a.subscribe("jobs", ({ body }) => void seen.push(body), { ack: true });
  expect((await a.receive("failed")).failure.error).toMatch("broker ended");
  expect(seen).toEqual([]);
});

test("a job that JetStream repeats while it is being handled runs once, at no cost", async () => {
  const { a, nats } = await startTwo({ channels }, rules(3));
  await a.send("jobs", "slow");
  const next = reader(await a.subscribe("jobs", { ack: true, prefetch: 2 }));
  const job = await next();
  const { connection, stream, info } = await inspect(nats.url);
  connection.publish(`$JS.ACK.${stream}.workers.1.1.1.0.0`, "-NAK");
  await eventually(async () => expect((await info()).delivered.consumer_seq).toBe(2));
  await a.send("jobs", "next");
  expect((await next()).body).toBe("next");
  job.nack();
  expect(await next()).toMatchObject({ body: "slow", deliveries: 2 });
});

test("an acknowledgement that is lost on its way is sent again", async () => {
  const nats = await startNats();
  const proxy = await startProxy(nats.url);
  const [{ broker, client }] = await startBrokers([proxy.url.replace("tcp", "nats")], { channels });
  broker.on("warning", () => {});
  const a = await client();
  await a.send("jobs", "once");
  const { manager, stream } = await inspect(nats.url);
  const jobs = await a.subscribe("jobs", { ack: true, prefetch: 1 });
  for await (const job of jobs) {
    proxy.freeze();
    job.ack();
    break;
  }
  await statsReach(broker, { cluster: { consumed: 1 } });
  proxy.cut();
  await eventually(async () => expect((await manager.streams.info(stream)).state.messages).toBe(0));
});

test.each(["with", "without"])(
  "late acknowledgements delete nothing from a stream made again, %s a break",
  async (variant) => {
    const { a, b, brokers, nats } = await startTwo({ channels });
    const warnings = [];
    for (const { broker } of brokers) broker.on("warning", ({ message }) => warnings.push(message));
    await sendAll(b, "jobs", ["old", "old"]);
    const next = reader(await a.subscribe("jobs", { ack: true, prefetch: 2 }));
    const old = [await next(), await next()];
    if (variant === "with") {
      await nats.kill();
      await nats.start();
      for (const { broker } of brokers)
        await statsReach(broker, { cluster: { connected: true, disconnects: 1 } });
    }
    const { manager, stream, info } = await inspect(nats.url);
    await manager.streams.delete(stream);
    await sendAll(b, "jobs", ["new", "new"]);
    const fresh = reader(await b.subscribe("jobs", { ack: true, prefetch: 2 }));
    await fresh();
    await fresh();
    for (const message of old) message.ack();
    await eventually(() =>
      expect(warnings.join()).toMatch('no longer has 2 of the messages of "jobs"'),
    );
    expect(warnings.join()).toMatch('"jobs" has lost its stream');
    expect((await info()).num_ack_pending).toBe(2);
  },
);

test("pulls are bounded in bytes across channels, and large messages still come", async () => {
  const { a, nats } = await startTwo({ channels: ["jobs.*"] });
  const names = range(40).map((index) => `jobs.${index}`);
  await Promise.all(names.map((name) => a.send(name, "small")));
  const asked = new Map<string, number>();
  const connection = await watchNats(nats.url);
  connection.subscribe("$JS.API.CONSUMER.MSG.NEXT.>", {
    callback: (_, pull) =>
      void asked.set(pull.subject, pull.json<{ max_bytes: number }>().max_bytes),
  });
  await connection.flush();
  const sizes = [];
  await Promise.all(
    names.map((name) => a.subscribe(name, ({ body }) => void sizes.push(body.length))),
  );
  await eventually(() => {
    expect(sizes).toHaveLength(40);
    expect(asked.size).toBe(40);
    expect([...asked.values()].reduce((sum, bytes) => sum + bytes)).toBeLessThan(34 * 2 ** 20);
  });
  await Promise.all(names.map((name) => a.send(name, Buffer.alloc(100_000))));
  await eventually(() => expect(sizes.slice(40)).toEqual(names.map(() => 100_000)));
});
