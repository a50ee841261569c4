import { once } from "node:events";
import { Broker, type Client, type Message } from "headrace";
import { expect, test, vi } from "vitest";
import { backoffAfter } from "#internal/cluster/jetstream/backoff";
import { AckMode, OpKind } from "#internal/wire/schema";
import { eventually } from "../support/brokers";
import { expectError, reader, receiveBodies, statsReach } from "../support/messages";
import { startTwo } from "../support/nats";
import { opFrame, rawPeer } from "../support/raw-peer";

const channels = ["jobs.*"];
const HOUR = { firstMs: 3_600_000 };

/** Takes a channel's next message, and no other. */
async function take(client: Client, channel: string, options = {}) {
  const jobs = await client.subscribe(channel, { ack: true, prefetch: 0, ...options });
  return reader(jobs)();
}

/** A peer that has been delivered one message. Its next batch is number 2. */
async function workerHolding(url: string, name: string) {
  const worker = rawPeer(url);
  await worker.greet();
  const subscribe = { kind: OpKind.Subscribe, name, id: 1, mode: AckMode.Explicit };
  await worker.send(opFrame(1, { ...subscribe, number: 1 }));
  await worker.until(({ ops }) => ops.some(({ kind }) => kind === OpKind.Deliver));
  return worker;
}

test("delays, keys, lanes, pause, peek and redrive are refused where this broker does not hold the channel", async () => {
  const { a, b } = await startTwo({ channels });
  for (const channel of ["jobs.mail", b.newChannel()]) {
    for (const attempt of [
      () => a.send(channel, "refused", { delayMs: 1 }),
      () => a.send(channel, "refused", { key: "k" }),
      () => (a.post(channel, "refused", { key: "k" }), a.confirm()),
      () => a.send(channel, "refused", { key: "k", replace: true }),
      () => a.send(channel, "refused", { lane: "a" }),
      () => (a.post(channel, "refused", { priority: -1 }), a.confirm()),
      () => a.pause(channel),
      () => a.resume(channel),
      () => a.peek(channel),
      () => a.get(channel, "k"),
      () => a.remove(channel, "k"),
      () => a.redrive(channel, { to: "local" }),
      async () => (await a.send("failed", 1), a.redrive("failed", { to: channel })),
    ]) {
      await expectError(attempt, "INVALID_OPTION", "is a cluster channel, or belongs to");
    }
    await a.send(channel, "plain");
    expect((await b.receive(channel)).body).toBe("plain");
  }
  expect(await a.purge("failed")).toBe(2);
});

test("a cluster channel's job refuses `defer` and `sentAt`, and stays its worker's", async () => {
  const { a, b } = await startTwo({ channels });
  await a.send("jobs.mail", 0);
  const message = await take(b, "jobs.mail");
  expect(message.key).toBeUndefined();
  await expectError(async () => message.defer(1), "INVALID_OPTION", "cluster channel");
  await expectError(async () => message.sentAt, "INVALID_OPTION", "cluster channel");
  message.nack();
  expect((await take(a, "jobs.mail")).deliveries).toBe(2);
});

test("a cluster channel's job is signalled at its timeout", async () => {
  const { a, b } = await startTwo({ channels });
  await a.send("jobs.mail", 0);
  const { signal } = await take(b, "jobs.mail", { ackTimeoutMs: 50 });
  await eventually(() => expect(signal.reason?.code).toBe("TIMEOUT"));
  expect((await take(a, "jobs.mail")).deliveries).toBe(2);
});

test("a cluster channel's job that `close` cuts short is signalled, and keeps its attempt", async () => {
  const { a, b } = await startTwo({ channels });
  await a.send("jobs.mail", 0);
  const signals: AbortSignal[] = [];
  const work = ({ signal }: Message) => (signals.push(signal), once(signal, "abort"));
  await b.subscribe("jobs.mail", work, { ack: true });
  await eventually(() => expect(signals).toHaveLength(1));
  await expect(b.close({ timeoutMs: 0 })).rejects.toThrow("still running");
  expect(signals[0].reason.code).toBe("CLOSED");
  expect((await take(a, "jobs.mail")).deliveries).toBe(1);
});

test.each([{ dedupeMs: 0 }, { durable: true }, { durable: false }, { concurrency: 1 }])(
  "a rule for cluster channels with %o stops the start",
  async (option) => {
    const cluster = { servers: "nats://127.0.0.1:1", channels };
    const start = Broker.start({ cluster, channels: [{ match: "jobs.mail*", ...option }] });
    const name = Object.keys(option)[0];
    await expectError(start, "INVALID_OPTION", new RegExp(`${name}.*is for cluster channels`));
  },
);

test.each(["jobs.failed", "local-failed"])("the dead letters in %s say why", async (deadLetter) => {
  const rules = [{ match: "jobs.mail", maxDeliveries: 2, deadLetter }];
  const { a, b, brokers } = await startTwo({ channels }, { channels: rules });
  // A local dead letter is on the broker where the job failed, which is always a's.
  async function expectDeadLetter(body: string, failure: object) {
    const letter = await a.receive(deadLetter);
    expect(letter).toMatchObject({ body, deliveries: 1, ttlMs: Infinity });
    expect(letter.failure).toEqual({ channel: "jobs.mail", at: expect.any(Date), ...failure });
    expect(Math.abs(Date.now() - letter.failure.at.getTime())).toBeLessThan(60_000);
  }

  const error = 'no such\r\n"usér" 📭';
  await b.send("jobs.mail", "final");
  (await take(a, "jobs.mail")).nack({ final: true, reason: error });
  await expectDeadLetter("final", { reason: "final", error, deliveries: 1 });

  await b.send("jobs.mail", "twice");
  (await take(b, "jobs.mail")).nack({ reason: "given on the other broker" });
  (await take(a, "jobs.mail")).nack();
  const attempts = { reason: "attempts", deliveries: 2 };
  await expectDeadLetter("twice", { ...attempts, error: "given on the other broker" });

  await b.send("jobs.mail", "stuck");
  await take(b, "jobs.mail", { ackTimeoutMs: 20 });
  await take(a, "jobs.mail", { ackTimeoutMs: 20 });
  await expectDeadLetter("stuck", { ...attempts, error: expect.stringContaining("timed out") });

  await b.send("jobs.mail", "thrown");
  a.on("warning", () => {});
  await a.subscribe("jobs.mail", () => Promise.reject(new Error("relay down")), { ack: true });
  await expectDeadLetter("thrown", { ...attempts, error: "relay down" });
  await statsReach(brokers[0].broker, { cluster: { deadLettered: 4, dropped: 0 } });

  await a.send(deadLetter, "no dead letter");
  expect((await a.receive(deadLetter)).failure).toBeUndefined();
});

test("a local channel's dead letter keeps its failure in a cluster channel, if both fit", async () => {
  const rules = [
    { match: "mail", deadLetter: "jobs.failed" },
    { match: "jobs.failed", maxBytes: 2000 },
  ];
  const { a, b } = await startTwo({ channels }, { channels: rules });
  async function fail(body: Buffer) {
    await a.send("mail", body);
    (await take(a, "mail")).nack({ final: true, reason: "x".repeat(1000) });
    return b.receive("jobs.failed");
  }
  const failure = { channel: "mail", reason: "final", error: "x".repeat(1000) };
  expect(await fail(Buffer.alloc(10))).toMatchObject({ failure, ttlMs: Infinity });
  const large = await fail(Buffer.alloc(1500));
  expect([large.body.length, large.failure]).toEqual([1500, undefined]);
});

test("backoff doubles up to its limit, and each wait is from half to all of that", () => {
  const rule = { backoffFirstMs: 100, backoffMaxMs: 500 };
  const random = vi.spyOn(Math, "random");
  const waits = (chance: number) => {
    random.mockReturnValue(chance);
    return [1, 2, 3, 4, 5000].map((attempt) => backoffAfter(attempt, rule));
  };
  const [least, most] = [waits(0), waits(0.999999)];
  random.mockRestore();
  expect(least).toEqual([50, 100, 200, 250, 250]);
  expect(most).toEqual([100, 200, 400, 500, 500]);
});

test("backoff holds back a bare nack and a timeout, but not a nack with a delay, a loop's end or a close", async () => {
  const rules = [{ match: "jobs.*", backoff: HOUR, ttlMs: Infinity }];
  const { a, b, brokers } = await startTwo({ channels }, { channels: rules });
  await a.send("jobs.a", "timed out");
  await take(a, "jobs.a", { ackTimeoutMs: 20 });
  await a.send("jobs.a", "nacked");
  (await take(a, "jobs.a")).nack({ delayMs: 0 });
  for await (const message of await b.subscribe("jobs.a", { ack: true, prefetch: 0 })) {
    expect(message).toMatchObject({ body: "nacked", deliveries: 2 });
    break;
  }
  const leaving = await workerHolding(brokers[1].url, "jobs.a");
  await leaving.send(opFrame(2, { kind: OpKind.Close }));
  const last = await take(a, "jobs.a");
  expect(last).toMatchObject({ body: "nacked", deliveries: 4 });
  last.nack();
  await expectError(b.receive("jobs.a", { timeoutMs: 500 }), "TIMEOUT");
});

test("a dead worker's job comes again after its backoff, and its dead letter says how it failed", async () => {
  const rule = {
    match: "jobs.a",
    backoff: { firstMs: 200 },
    maxDeliveries: 2,
    deadLetter: "jobs.failed",
  };
  const { b, brokers } = await startTwo({ channels }, { channels: [rule] });
  await b.send("jobs.a", "fatal");
  const worker = await workerHolding(brokers[0].url, "jobs.a");
  const endedAt = performance.now();
  // A gap in its sequence ends its link, with no grace period to wait out.
  await worker.send(opFrame(3, { kind: OpKind.Skip }));
  const job = await take(b, "jobs.a");
  expect(performance.now() - endedAt).toBeGreaterThanOrEqual(100);
  job.nack();
  expect((await b.receive("jobs.failed")).failure.error).toMatch("The worker died");
});

test("a job that expires after a failed attempt is a dead letter, even in a full channel", async () => {
  const rules = [{ match: "jobs.a", capacity: 2, backoff: HOUR, deadLetter: "jobs.failed" }];
  const { a, b, brokers } = await startTwo({ channels }, { channels: rules });
  await a.send("jobs.a", "failed", { ttlMs: 2000 });
  const job = await take(a, "jobs.a");
  job.nack({ reason: "relay down" });
  await a.send("jobs.a", "never tried", { ttlMs: 1 });
  await eventually(() => expect(job.ttlMs).toBe(0));

  await a.send("jobs.a", "fresh", { wait: true });
  const bodies = [];
  await b.subscribe("jobs.a", ({ body }) => void bodies.push(body));
  expect(await b.receive("jobs.failed")).toMatchObject({
    body: "failed",
    failure: { channel: "jobs.a", reason: "expired", error: "relay down", deliveries: 1 },
  });
  await eventually(() => expect(bodies).toEqual(["fresh"]));
  await statsReach(brokers[0].broker, { cluster: { expired: 1 } });
  await a.send("jobs.failed", "next");
  expect(await receiveBodies(b, "jobs.failed", 1)).toEqual(["next"]);
});
