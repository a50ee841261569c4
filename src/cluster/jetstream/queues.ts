import { setTimeout as sleep } from "node:timers/promises";
import type { JsMsg } from "@nats-io/jetstream";
import type { ChannelRule } from "../../api/broker";
import { HeadraceError, messageOf } from "../../api/errors";
import { matches } from "../../util/names";
import { EncodedBody } from "../../wire/encoded-body";
import { errorFrom } from "../../wire/read-batch";
import { OpKind, SendMode } from "../../wire/schema";
import { Asker } from "../pending-op";
import type { Courier } from "../nats/publisher";
import type { Home } from "../local-broker";
import { loadJetStream } from "../nats/connection";
import type { ResolvedClusterOptions } from "../options";
import { type Parcel, parcel, result } from "../parcel";
import type { Subjects } from "../nats/subjects";
import { Dealer } from "./stream-consumer";
import { flagsOf, type JetStream, QueueStream, Returns } from "./stream";
import { Worker } from "./worker";
import { QueueWriter } from "./writer";

const API_TIMEOUT_MS = 2000;
const OPEN_TRIES = 5;
const FORGET_IDLE_MS = 60_000;

/** What this broker has done with the messages of cluster channels. */
export const NO_COUNTS = { stored: 0, consumed: 0, expired: 0, dropped: 0, deadLettered: 0 };
export type QueueCounters = typeof NO_COUNTS;

export interface QueueContext {
  readonly courier: Courier;
  readonly returns: Returns;
  readonly counters: QueueCounters;
  warn: (text: string) => void;
  /** Resolves to false if the channel has no room. */
  sendDeadLetter(channel: string, message: JsMsg): Promise<boolean>;
}

export interface QueueSettings {
  options: ResolvedClusterOptions;
  courier: Courier;
  subjects: Subjects;
  home: Home;
  ruleFor(channel: string): Required<ChannelRule>;
  warn: (text: string) => void;
}

interface Channel {
  stream: QueueStream;
  writer: QueueWriter;
  dealer: Dealer;
  idleMs: number;
}

/** A cluster has no leader for a moment after it starts or loses a node. */
async function patiently<Result>(attempt: () => Promise<Result>): Promise<Result> {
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
function sendOne(
  { bytes, flags }: EncodedBody,
  fields: Partial<Parcel>,
  apply: (asker: Asker) => void,
): Promise<void> {
  const op = parcel(OpKind.Send, { ...fields, lengths: [bytes.length | flags], bodies: bytes });
  return new Promise((resolve, reject) => {
    const asker = new Asker(op, (answer) => {
      if (answer.kind !== OpKind.Refused) resolve();
      else reject(errorFrom(answer.mode, Buffer.from(answer.bodies).toString()));
    });
    apply(asker);
  });
}

/** The channels that JetStream holds, and this broker's subscriptions to them. */
export class Queues implements QueueContext {
  readonly counters = { ...NO_COUNTS };
  readonly courier: Courier;
  readonly returns: Returns;
  readonly warn: (text: string) => void;

  private readonly channels = new Map<string, Channel>();
  /** By peer, and then by subscription id. */
  private readonly subscriptions = new Map<number, Map<number, [Worker, Dealer]>>();

  private constructor(
    private readonly settings: QueueSettings,
    private readonly jetStream: JetStream,
  ) {
    this.courier = settings.courier;
    this.warn = settings.warn;
    this.returns = new Returns(jetStream);
  }

  static async open(settings: QueueSettings): Promise<Queues> {
    const { jetstream, jetstreamManager } = loadJetStream();
    const { connection } = settings.courier;
    const timeout = API_TIMEOUT_MS;
    const queues = new Queues(settings, {
      client: jetstream(connection, { timeout }),
      manager: await jetstreamManager(connection, { timeout, checkAPI: false }),
      subjects: settings.subjects,
      replicas: settings.options.replicas ?? (connection.info?.cluster ? 3 : 1),
    });
    await patiently(() => queues.returns.open()).catch((cause: unknown) => {
      const remedy = "Enable JetStream on the NATS servers, and check cluster.replicas.";
      const message = `cluster.channels needs JetStream: ${messageOf(cause)}. ${remedy}`;
      throw new HeadraceError("UNREACHABLE", message, { cause });
    });
    return queues;
  }

  holds(channel: string): boolean {
    return (
      !channel.includes("!") &&
      this.settings.options.channels.some((held) => matches(held, channel))
    );
  }

  send(asker: Asker): void {
    this.channel(asker.op.name).writer.write(asker);
  }

  /** Stores a message that this broker has accepted already, however long NATS is away. */
  moveIn(name: string, body: EncodedBody, ms: number): Promise<void> {
    const { writer } = this.channel(name);
    return sendOne(body, { name, mode: SendMode.Wait, ms }, (asker) => writer.writeAccepted(asker));
  }

  async sendDeadLetter(channel: string, { data, headers }: JsMsg): Promise<boolean> {
    try {
      await sendOne(new EncodedBody(data, flagsOf(headers)), { name: channel }, (asker) =>
        this.holds(channel) ? this.send(asker) : this.settings.home.apply(asker),
      );
      return true;
    } catch (error) {
      const { code } = error as HeadraceError;
      if (code === "CHANNEL_FULL" || code === "MESSAGE_TOO_LARGE") return false;
      throw error;
    }
  }

  /** It succeeds at once, even while NATS is away: messages flow when they can. */
  subscribe(peer: number, asker: Asker): void {
    const { dealer, stream } = this.channel(asker.op.name);
    const worker = new Worker(asker.op, (op) => this.settings.home.tell(peer, op));
    const own = this.subscriptions.get(peer) ?? new Map<number, [Worker, Dealer]>();
    this.subscriptions.set(peer, own.set(asker.op.id, [worker, dealer]));
    asker.answer(result());
    dealer.add(worker);
    patiently(() => stream.open()).catch((error: Error) => this.warn(error.message));
  }

  /** Applies a Credit, Settle, Renew or Unsubscribe, if its subscription is one of these. */
  followUp(peer: number, op: Parcel): void {
    const own = this.subscriptions.get(peer);
    const [worker, dealer] = own?.get(op.id) ?? [];
    if (!worker || !dealer) return;
    dealer.apply(worker, op);
    if (!dealer.has(worker)) own?.delete(op.id);
  }

  peerLeft(peer: number): void {
    for (const [worker, dealer] of this.subscriptions.get(peer)?.values() ?? [])
      dealer.remove(worker);
    this.subscriptions.delete(peer);
  }

  /** Empties the streams. Buffers are for `purged`, on every broker. */
  async purge(pattern: string): Promise<number> {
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
    for (const [name, { dealer }] of this.channels) if (matches(pattern, name)) dealer.purged();
  }

  reconnected(): void {
    for (const { dealer } of this.channels.values()) dealer.reconnected();
  }

  tick(elapsedMs: number): void {
    for (const [name, channel] of this.channels) {
      channel.dealer.tick(elapsedMs);
      channel.idleMs =
        channel.dealer.isIdle && channel.writer.isIdle ? channel.idleMs + elapsedMs : 0;
      if (channel.idleMs > FORGET_IDLE_MS) this.channels.delete(name);
    }
  }

  async close(): Promise<void> {
    const channels = [...this.channels.values()];
    this.subscriptions.clear();
    for (const { writer } of channels) writer.stop();
    await Promise.all(channels.map(({ dealer }) => dealer.close()));
  }

  private channel(name: string): Channel {
    let channel = this.channels.get(name);
    if (channel) return channel;
    const stream = new QueueStream(this.jetStream, name, this.settings.ruleFor(name));
    const writer = new QueueWriter(stream, this.courier, this.counters);
    channel = { stream, writer, dealer: new Dealer(stream, this), idleMs: 0 };
    this.channels.set(name, channel);
    return channel;
  }
}
