import type { RuleInForce } from "../../api/extension";
import { HeadraceError, messageOf } from "../../api/errors";
import type { Failure } from "../../api/jobs";
import { isClusterChannel, matches } from "../../util/names";
import { sleep } from "../../util/timers";
import { EncodedBody } from "../../wire/encoded-body";
import { OpKind } from "../../wire/schema";
import { PendingOp } from "../ops/pending-op";
import type { NatsPublisher } from "../nats/publisher";
import type { LocalBroker } from "../local/local-broker";
import { loadJetStream } from "../nats/connection";
import * as ops from "../ops/forwarded-ops";
import type { Parcel } from "../ops/parcel";
import type { Subjects } from "../nats/subjects";
import { NO_COUNTS, type QueueContext } from "./context";
import { JetStreamHealth } from "./health";
import { JetStreamMonitor } from "./monitor";
import type { Delivery } from "./delivery";
import { Histories } from "./history";
import { PullBudget } from "./pull-budget";
import { replicasMayDisagree } from "./replicas";
import { RunningClock } from "./running-clock";
import { StreamAdmin } from "./stream-admin";
import { StreamConsumer } from "./stream-consumer";
import { CONSUMER, type JetStream, openReturns, QueueStream } from "./stream";
import { StreamPublisher } from "./stream-publisher";
import { Subscriber } from "./subscriber";
import { Trimmer } from "./trimmer";
import { QueueWriter } from "./writer";

const API_TIMEOUT_MS = 2000;
const OPEN_TRIES = 5;
const FORGET_IDLE_MS = 60_000;

interface QueueSettings {
  /** Patterns of the cluster channels. */
  channels: readonly string[];
  replicas: number | undefined;
  publisher: NatsPublisher;
  subjects: Subjects;
  localBroker: LocalBroker;
  ruleFor(channel: string): RuleInForce;
  warn: (text: string) => void;
}

interface Channel {
  stream: QueueStream;
  writer: QueueWriter;
  consumer: StreamConsumer;
  idleMs: number;
}

/** A cluster has no leader for a moment after it starts or loses a node. */
async function withRetries<Result>(attempt: () => Promise<Result>): Promise<Result> {
  for (let tries = 1; ; tries++) {
    try {
      return await attempt();
    } catch (error) {
      if (tries === OPEN_TRIES) throw error;
      await sleep(250 * tries);
    }
  }
}

/** A send of the bridge's own. */
function sendOne(op: Parcel, apply: (pending: PendingOp) => void): Promise<void> {
  return new Promise((resolve, reject) => {
    const pending = new PendingOp(op, (answer) => {
      if (answer.kind !== OpKind.Refused) resolve();
      else reject(ops.errorOf(answer));
    });
    apply(pending);
  });
}

/** The channels that JetStream holds, and this broker's subscriptions to them. */
export class Queues implements QueueContext {
  readonly counters = { ...NO_COUNTS };
  readonly clock = new RunningClock();
  readonly publisher: NatsPublisher;
  readonly streamPublisher: StreamPublisher;
  readonly health: JetStreamHealth;
  readonly histories: Histories;
  readonly pullBudget = new PullBudget();
  readonly warn: (text: string) => void;

  private readonly monitor: JetStreamMonitor;
  /** Those under way, in order. */
  private readonly purges = new Set<{ pattern: string; ended: Promise<unknown> }>();
  private readonly channels = new Map<string, Channel>();
  /** By client serial, and then by subscription id. */
  private readonly subscriptions = new Map<number, Map<number, [Subscriber, StreamConsumer]>>();

  private constructor(
    private readonly settings: QueueSettings,
    readonly jetStream: JetStream,
  ) {
    this.publisher = settings.publisher;
    this.warn = settings.warn;
    this.streamPublisher = new StreamPublisher(this.publisher, this.clock);
    this.health = new JetStreamHealth(this.clock, this.warn);
    this.monitor = new JetStreamMonitor(jetStream, this.health, () =>
      [...this.channels.values()].map(({ stream }) => stream),
    );
    this.histories = new Histories(jetStream, () => openReturns(jetStream));
  }

  static async open(settings: QueueSettings): Promise<Queues> {
    const { jetstream, jetstreamManager } = loadJetStream();
    const { connection } = settings.publisher;
    const timeout = API_TIMEOUT_MS;
    const manager = await jetstreamManager(connection, { timeout, checkAPI: false });
    const isClustered = Boolean(connection.info?.cluster);
    const queues = new Queues(settings, {
      client: jetstream(connection, { timeout }),
      manager,
      subjects: settings.subjects,
      admin: new StreamAdmin(manager, settings.replicas, isClustered, settings.warn),
      replicasMayDisagree: replicasMayDisagree(connection.info),
    });
    await withRetries(() => openReturns(queues.jetStream)).catch((cause: unknown) => {
      const remedy = "Enable JetStream on the NATS servers, and check cluster.replicas.";
      const message = `cluster.channels needs JetStream: ${messageOf(cause)}. ${remedy}`;
      throw new HeadraceError("UNREACHABLE", message, { cause });
    });
    // Acknowledges nothing. If NATS forbids it, the broker's start fails, and no job repeats for ever.
    connection.publish(`$JS.ACK.${settings.subjects.returnsStream}.${CONSUMER}.1.0.0.0.0`);
    await settings.publisher.flush();
    return queues;
  }

  /** Why cluster channels do not work, if they do not. */
  problem(): string | undefined {
    return this.health.problem();
  }

  holds(channel: string): boolean {
    return isClusterChannel(this.settings.channels, channel);
  }

  send(pending: PendingOp, failure?: Failure): void {
    this.channel(pending.op.name).writer.write(pending, failure);
  }

  /** Stores a message that this broker has accepted already, however long NATS is unreachable. */
  moveIn(name: string, body: EncodedBody, ttlMs: number, failure?: Failure): Promise<void> {
    const { writer } = this.channel(name);
    const send = ops.send({ channel: name, body, wait: true, ttlMs });
    return sendOne(send, (pending) => writer.writeAccepted(pending, failure));
  }

  async sendDeadLetter(
    channel: string,
    { data, flags }: Delivery,
    failure: Failure,
  ): Promise<boolean> {
    const body = new EncodedBody(data, flags);
    try {
      await sendOne(ops.send({ channel, body, wait: false, ttlMs: 0 }), (pending) =>
        this.holds(channel)
          ? this.send(pending, failure)
          : this.settings.localBroker.apply(pending, failure),
      );
      return true;
    } catch (error) {
      const { code } = error as HeadraceError;
      if (code === "CHANNEL_FULL" || code === "MESSAGE_TOO_LARGE") return false;
      throw error;
    }
  }

  /** It succeeds at once, even while NATS is unreachable: messages flow when they can. */
  subscribe(clientSerial: number, pending: PendingOp): void {
    const { consumer, stream } = this.channel(pending.op.name);
    const { id } = pending.op;
    const own =
      this.subscriptions.get(clientSerial) ?? new Map<number, [Subscriber, StreamConsumer]>();
    const subscriber = new Subscriber(
      pending.op,
      this.clock,
      (op) => this.settings.localBroker.sendToClient(clientSerial, op),
      () => own.delete(id),
    );
    this.subscriptions.set(clientSerial, own.set(id, [subscriber, consumer]));
    pending.answer(ops.result());
    consumer.add(subscriber);
    withRetries(() => stream.open()).catch((error: Error) => this.warn(error.message));
  }

  /** Applies a Credit, Settle, Renew or Unsubscribe, if its subscription is one of these. */
  followUp(clientSerial: number, op: Parcel): void {
    const [subscriber, consumer] = this.subscriptions.get(clientSerial)?.get(op.id) ?? [];
    if (subscriber) consumer?.apply(subscriber, op);
  }

  clientDisconnected(clientSerial: number, died: boolean): void {
    for (const [subscriber, consumer] of this.subscriptions.get(clientSerial)?.values() ?? [])
      consumer.remove(subscriber, died);
    this.subscriptions.delete(clientSerial);
  }

  /**
   * Empties the streams, after this broker's earlier sends and before its later ones. Buffers are for
   * `purged`, on every broker.
   */
  async purge(pattern: string): Promise<number> {
    let end!: () => void;
    const purge = { pattern, ended: new Promise<void>((resolve) => (end = resolve)) };
    const earlier = [...this.channels].filter(([name]) => matches(pattern, name));
    const wasWriting = earlier.some(([, { writer }]) => !writer.isIdle);
    this.purges.add(purge);
    try {
      await Promise.all(earlier.map(([, { writer }]) => writer.pauseUntil(purge.ended)));
      // Some of the earlier sends may have been delivered since the first call.
      if (wasWriting) this.purged(pattern);
      return await this.purgeStreams(pattern);
    } finally {
      this.purges.delete(purge);
      end();
    }
  }

  private async purgeStreams(pattern: string): Promise<number> {
    let names = [pattern];
    if (pattern.endsWith("*")) {
      names = [];
      for await (const { config } of this.jetStream.manager.streams.list()) {
        const name = config.description ?? "";
        if (config.name === this.settings.subjects.queue(name).stream) names.push(name);
      }
    }
    const chosen = names.filter((name) => this.holds(name) && matches(pattern, name));
    const counts = await Promise.all(chosen.map((name) => this.channel(name).stream.purge()));
    return counts.reduce((sum, count) => sum + count, 0);
  }

  purged(pattern: string): void {
    for (const [name, { consumer }] of this.channels) if (matches(pattern, name)) consumer.purged();
  }

  reconnected(): void {
    this.streamPublisher.abandon();
    this.health.clear();
    for (const { consumer } of this.channels.values()) consumer.reconnected();
  }

  tick(elapsedMs: number): void {
    this.clock.tick();
    this.streamPublisher.tick();
    this.health.tick();
    if (this.publisher.connected) this.monitor.tick(elapsedMs);
    for (const [name, channel] of this.channels) {
      channel.consumer.tick(elapsedMs);
      channel.idleMs =
        channel.consumer.isIdle && channel.writer.isIdle ? channel.idleMs + elapsedMs : 0;
      if (channel.idleMs <= FORGET_IDLE_MS) continue;
      this.channels.delete(name);
      void channel.consumer.close();
    }
  }

  async close(): Promise<void> {
    const channels = [...this.channels.values()];
    this.subscriptions.clear();
    for (const { writer } of channels) writer.stop();
    await Promise.all(channels.map(({ consumer }) => consumer.close()));
    await this.streamPublisher.close();
  }

  private channel(name: string): Channel {
    let channel = this.channels.get(name);
    if (channel) return channel;
    const stream = new QueueStream(this.jetStream, name, this.settings.ruleFor(name));
    const writer = new QueueWriter(stream, new Trimmer(this.jetStream, stream), this);
    for (const { pattern, ended } of this.purges)
      if (matches(pattern, name)) void writer.pauseUntil(ended);
    channel = { stream, writer, consumer: new StreamConsumer(stream, this), idleMs: 0 };
    this.channels.set(name, channel);
    return channel;
  }
}
