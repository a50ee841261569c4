import type { Consumer, JetStreamClient, JetStreamManager, StreamState } from "@nats-io/jetstream";
import type { MsgHdrs } from "@nats-io/transport-node";
import type { RuleInForce } from "../../api/extension";
import { HeadraceError, messageOf } from "../../api/errors";
import type { Failure } from "../../api/jobs";
import { quote } from "../../util/names";
import { wallClockMs } from "../../util/timers";
import { loadJetStream } from "../nats/connection";
import type { Subjects } from "../nats/subjects";
import { requireLeader, type StreamAdmin } from "./stream-admin";

/** A message whose broker has been silent about it for this long goes to another. */
export const ACK_WAIT_MS = 5000;
/** What a message takes in NATS beyond its body: its headers, and the store's own record. */
export const STORED_OVERHEAD_BYTES = 256;
export const CONSUMER = "workers";
/** A `dropOldest` channel stores a message before it drops another, so it needs room for both. */
const SPARE_BYTES = 8 * 1024 * 1024;
const RETURNS_KEPT_MS = 86_400_000;
const EXPIRY = "Headrace-Expiry";
const FLAGS = "Headrace-Flags";
const FAILURE = "Headrace-Failure";
const EXPIRY_LINE = `\n${EXPIRY}: `;
const FLAGS_LINE = `\n${FLAGS}: `;
const FAILURE_LINE = `\n${FAILURE}: `;

export interface JetStream {
  client: JetStreamClient;
  manager: JetStreamManager;
  subjects: Subjects;
  admin: StreamAdmin;
  replicasMayDisagree: boolean;
}

export interface SentAck {
  /** On the running clock. Until then, it may yet make room. */
  appliedAt: number;
}

const nanoseconds = (ms: number): number => ms * 1e6;

/** On the wall clock, since brokers share no other. */
export function expiryOf(headers: MsgHdrs | undefined): number {
  return Number(headers?.get(EXPIRY) || Infinity);
}

/** A dead letter's failure, as the value of its header. JSON leaves no line break in it. */
export const encodeFailure = (failure: Failure): string => JSON.stringify(failure);

export function decodeFailure(text: string): Failure {
  const failure = JSON.parse(text) as Omit<Failure, "at"> & { at: string };
  return { ...failure, at: new Date(failure.at) };
}

/** A stored message's headers, as NATS carries them. */
export function encodeHeaders(expiry: number, flags: number, id: string, failure: string): string {
  const last = failure && `${FAILURE}: ${failure}\r\n`;
  return `NATS/1.0\r\n${EXPIRY}: ${expiry}\r\n${FLAGS}: ${flags >>> 30}\r\nNats-Msg-Id: ${id}\r\n${last}\r\n`;
}

/** The inverse of `encodeHeaders`. */
export function decodeHeaders(text: string): { expiry: number; flags: number; failure: string } {
  return {
    expiry: Number(valueAfter(EXPIRY_LINE, text) || Infinity),
    flags: Number(valueAfter(FLAGS_LINE, text)) << 30,
    failure: valueAfter(FAILURE_LINE, text),
  };
}

function valueAfter(start: string, text: string): string {
  const at = text.indexOf(start);
  return at < 0 ? "" : text.slice(at + start.length, text.indexOf("\r", at));
}

/** Makes the stream that holds the histories of messages that came back. */
export async function openReturns({ admin, subjects }: JetStream): Promise<void> {
  await admin.ensure({
    name: subjects.returnsStream,
    subjects: [`${subjects.returns}.>`],
    max_msgs_per_subject: 1,
    max_age: nanoseconds(RETURNS_KEPT_MS),
  });
}

/** The JetStream stream that holds one cluster channel. */
export class QueueStream {
  /** This broker's latest acknowledgement. JetStream applies them in order. */
  lastAck: SentAck = { appliedAt: -Infinity };
  /** False if the stream's limits are above the rule's, which the writer must then keep alone. */
  enforcesLimits = false;
  /** The most messages that the NATS server lets one pull ask for. */
  maxPull = Infinity;
  readonly name: string;
  readonly subject: string;
  private hasExisted = false;
  private opening: Promise<Consumer> | undefined;

  constructor(
    private readonly jetStream: JetStream,
    readonly channel: string,
    readonly rule: RuleInForce,
  ) {
    ({ stream: this.name, subject: this.subject } = jetStream.subjects.queue(channel));
  }

  get hasDeadLetters(): boolean {
    return this.rule.deadLetter !== "";
  }

  get dropsOldest(): boolean {
    return this.rule.overflow === "dropOldest";
  }

  get maxStoredBytes(): number {
    const { maxBytes } = this.rule;
    return maxBytes + (this.dropsOldest ? Math.min(maxBytes, SPARE_BYTES) : 0);
  }

  get delaysSubject(): string {
    return `${this.jetStream.subjects.returns}.${this.name}.delayed`;
  }

  /** Makes the stream and its one consumer, which all brokers pull from. */
  open(): Promise<Consumer> {
    return (this.opening ??= this.create().catch((cause: unknown) => {
      this.reopen();
      const message = `JetStream cannot hold ${quote(this.channel)}: ${messageOf(cause)}`;
      throw new HeadraceError("UNREACHABLE", message, { cause });
    }));
  }

  /** After a failure, in case the stream has been deleted. */
  reopen(): void {
    this.opening = undefined;
  }

  async state(): Promise<StreamState> {
    return (await this.jetStream.manager.streams.info(this.name)).state;
  }

  /** Rejects unless both the stream and its consumer work. */
  async check(): Promise<void> {
    const { streams, consumers } = this.jetStream.manager;
    await this.open();
    try {
      requireLeader(await streams.info(this.name));
      requireLeader(await consumers.info(this.name, CONSUMER));
    } catch (error) {
      this.reopen();
      throw error;
    }
  }

  /** To JetStream a delayed message is in flight, so this tells `dropOldest` that it is not. */
  noteDelay(sequence: number, delayMs: number): void {
    if (!this.dropsOldest || delayMs <= 0) return;
    const subject = `${this.delaysSubject}.${sequence}.${Math.floor(wallClockMs() + delayMs)}`;
    // Without its note, the message is only kept longer.
    this.jetStream.client.publish(subject).catch(() => {});
  }

  async purge(): Promise<number> {
    await this.open();
    return (await this.jetStream.manager.streams.purge(this.name)).purged;
  }

  private async create(): Promise<Consumer> {
    const { AckPolicy, DiscardPolicy, RetentionPolicy } = loadJetStream();
    const { admin, client, manager, replicasMayDisagree } = this.jetStream;
    const wanted = {
      name: this.name,
      description: this.channel,
      subjects: [this.subject],
      retention: RetentionPolicy.Workqueue,
      max_msgs: this.dropsOldest ? -1 : this.rule.capacity,
      max_bytes: this.maxStoredBytes,
      discard: DiscardPolicy.New,
      duplicate_window: nanoseconds(30_000),
    };
    const { config } = replicasMayDisagree
      ? await admin.ensureWithoutLimits(wanted, this.hasExisted)
      : await admin.ensure(wanted, this.hasExisted);
    this.hasExisted = true;
    this.enforcesLimits =
      config.max_msgs === this.rule.capacity && config.max_bytes === this.rule.maxBytes;
    const consumer = await client.consumers.get(this.name, CONSUMER).catch(async () => {
      await manager.consumers.add(this.name, {
        durable_name: CONSUMER,
        ack_policy: AckPolicy.Explicit,
        ack_wait: nanoseconds(ACK_WAIT_MS),
        max_ack_pending: -1,
      });
      return client.consumers.get(this.name, CONSUMER);
    });
    this.maxPull = (await consumer.info(true)).config.max_batch || Infinity;
    return consumer;
  }
}
