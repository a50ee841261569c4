import type {
  Consumer,
  JetStreamClient,
  JetStreamManager,
  JsMsg,
  StreamConfig,
} from "@nats-io/jetstream";
import type { MsgHdrs } from "@nats-io/transport-node";
import type { CompleteRule } from "../../api/extension";
import { HeadraceError, messageOf } from "../../api/errors";
import type { Failure } from "../../api/jobs";
import { quote } from "../../util/names";
import { wallClockMs } from "../../util/timers";
import type { EncodedBody } from "../../wire/encoded-body";
import { loadJetStream, loadNats } from "../nats/connection";
import type { Subjects } from "../nats/subjects";

/** A message whose broker has been silent about it for this long goes to another. */
export const ACK_WAIT_MS = 5000;
/** What a message takes in NATS beyond its body: its headers, and the store's own record. */
export const STORED_OVERHEAD_BYTES = 256;
const CONSUMER = "workers";
const SWEEP_LIMIT = 256;
const RETURNS_KEPT_MS = 86_400_000;
const STORE_FAILED = 10077;
const EXPIRY = "Headrace-Expiry";
const FLAGS = "Headrace-Flags";
const FAILURE = "Headrace-Failure";

export interface JetStream {
  client: JetStreamClient;
  manager: JetStreamManager;
  subjects: Subjects;
  replicas: number;
}

const nanoseconds = (ms: number): number => ms * 1e6;

/** On the wall clock, since brokers share no other. */
export function expiryOf(headers: MsgHdrs | undefined): number {
  return Number(headers?.get(EXPIRY) || Infinity);
}

export function flagsOf(headers: MsgHdrs | undefined): number {
  return Number(headers?.get(FLAGS)) << 30;
}

/** A dead letter's failure, as the value of its header. JSON leaves no line break in it. */
export const encodeFailure = (failure: Failure): string => JSON.stringify(failure);

export function failureOf(headers: MsgHdrs | undefined): Failure | undefined {
  const text = headers?.get(FAILURE);
  if (!text) return undefined;
  const failure = JSON.parse(text) as Omit<Failure, "at"> & { at: string };
  return { ...failure, at: new Date(failure.at) };
}

export function isFull(error: unknown): boolean {
  const { code, message } = error as { code?: number; message?: string };
  return code === STORE_FAILED && /maximum (messages|bytes)/.test(message ?? "");
}

async function ensureStream(
  { manager, replicas }: JetStream,
  config: Partial<StreamConfig> & { name: string },
): Promise<void> {
  try {
    const { config: current } = await manager.streams.info(config.name);
    const limits = ["max_msgs", "max_bytes", "discard"] as const;
    if (limits.some((limit) => limit in config && config[limit] !== current[limit])) {
      await manager.streams.update(config.name, config);
    }
  } catch (error) {
    if ((error as { code?: number }).code !== loadJetStream().JetStreamApiCodes.StreamNotFound)
      throw error;
    await manager.streams.add({ ...config, num_replicas: replicas });
  }
}

/**
 * Keeps what JetStream does not about each message that came back: how many of its deliveries no
 * application saw, and why its last attempt failed.
 */
export class Returns {
  private reopening: Promise<void> | undefined;

  constructor(private readonly jetStream: JetStream) {}

  async open(): Promise<void> {
    const { subjects } = this.jetStream;
    await ensureStream(this.jetStream, {
      name: subjects.returnsStream,
      subjects: [`${subjects.returns}.>`],
      max_msgs_per_subject: 1,
      max_age: nanoseconds(RETURNS_KEPT_MS),
    });
  }

  async of(message: JsMsg): Promise<number> {
    return Number(await this.read(this.subjectOf(message)));
  }

  record(message: JsMsg, count: number): Promise<void> {
    return this.write(this.subjectOf(message), String(count));
  }

  errorOf(message: JsMsg): Promise<string> {
    return this.read(`${this.subjectOf(message)}.error`);
  }

  recordError(message: JsMsg, error: string): Promise<void> {
    return this.write(`${this.subjectOf(message)}.error`, error);
  }

  /** Gives "" if there is nothing. */
  private async read(subject: string): Promise<string> {
    const { manager, subjects } = this.jetStream;
    const last = await this.inStream(() =>
      manager.streams.getMessage(subjects.returnsStream, { last_by_subj: subject }),
    );
    return last?.string() ?? "";
  }

  private async write(subject: string, text: string): Promise<void> {
    await this.inStream(() => this.jetStream.client.publish(subject, text));
  }

  /** The stream is made again if it has been deleted, or NATS has lost its storage. */
  private async inStream<Result>(attempt: () => Promise<Result>): Promise<Result> {
    try {
      return await attempt();
    } catch (error) {
      if (error instanceof loadNats().TimeoutError) throw error;
      await (this.reopening ??= this.open().finally(() => (this.reopening = undefined)));
      return attempt();
    }
  }

  /** The time tells apart the messages of a stream that was deleted and made again. */
  private subjectOf({ info, timestampNanos }: JsMsg): string {
    return `${this.jetStream.subjects.returns}.${info.stream}.${info.streamSequence}-${timestampNanos}`;
  }
}

/** The JetStream stream that holds one cluster channel. */
export class QueueStream {
  /** When this broker last acknowledged a message, on the running clock. */
  ackedAt = -Infinity;
  private readonly name: string;
  private readonly subject: string;
  private opening: Promise<Consumer> | undefined;

  constructor(
    private readonly jetStream: JetStream,
    readonly channel: string,
    readonly rule: CompleteRule,
  ) {
    ({ stream: this.name, subject: this.subject } = jetStream.subjects.queue(channel));
  }

  /** A channel that is its own dead-letter channel would retry for ever. */
  get hasDeadLetters(): boolean {
    return this.rule.deadLetter !== "" && this.rule.deadLetter !== this.channel;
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

  /** JetStream stores an id once, so this may be repeated when its outcome is unknown. */
  async publish(body: EncodedBody, ttlMs: number, id: string, failure: string): Promise<void> {
    const headers = loadNats().headers();
    headers.set(EXPIRY, String(wallClockMs() + ttlMs));
    headers.set(FLAGS, String(body.flags >>> 30));
    if (failure) headers.set(FAILURE, failure);
    await this.jetStream.client.publish(this.subject, body.bytes, { headers, msgID: id });
  }

  async held(): Promise<{ count: number; bytes: number }> {
    const { state } = await this.jetStream.manager.streams.info(this.name);
    return { count: state.messages, bytes: state.bytes };
  }

  /**
   * Deletes expired messages from the head, since JetStream has one TTL for a whole stream. One that
   * has been delivered may be owed to the dead-letter channel, so it is left for its next delivery.
   */
  async sweep(): Promise<number> {
    const { consumers, streams } = this.jetStream.manager;
    const consumer = this.hasDeadLetters ? await consumers.info(this.name, CONSUMER) : undefined;
    const query = { seq: (consumer?.delivered.stream_seq ?? 0) + 1, next_by_subj: this.subject };
    for (let swept = 0; ; swept++) {
      const head = await streams.getMessage(this.name, query);
      if (!head || expiryOf(head.header) > wallClockMs() || swept === SWEEP_LIMIT) return swept;
      await streams.deleteMessage(this.name, head.seq, false);
    }
  }

  async purge(): Promise<number> {
    await this.open();
    return (await this.jetStream.manager.streams.purge(this.name)).purged;
  }

  private async create(): Promise<Consumer> {
    const { AckPolicy, DiscardPolicy, RetentionPolicy } = loadJetStream();
    const { client, manager } = this.jetStream;
    await ensureStream(this.jetStream, {
      name: this.name,
      description: this.channel,
      subjects: [this.subject],
      retention: RetentionPolicy.Workqueue,
      max_msgs: this.rule.capacity,
      max_bytes: this.rule.maxBytes,
      discard: this.rule.overflow === "dropOldest" ? DiscardPolicy.Old : DiscardPolicy.New,
      duplicate_window: nanoseconds(30_000),
    });
    return client.consumers.get(this.name, CONSUMER).catch(async () => {
      await manager.consumers.add(this.name, {
        durable_name: CONSUMER,
        ack_policy: AckPolicy.Explicit,
        ack_wait: nanoseconds(ACK_WAIT_MS),
        max_ack_pending: -1,
      });
      return client.consumers.get(this.name, CONSUMER);
    });
  }
}
