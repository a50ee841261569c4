import type { StreamInfo } from "@nats-io/jetstream";
import type { Msg, Subscription } from "@nats-io/transport-node";
import { clockMs } from "../../util/clock";
import { quote } from "../../util/names";
import { queueMicrotask, sleep } from "../../util/timers";
import type { QueueContext } from "./context";
import type { Receipt } from "./delivery";
import { ApiCode, codeOf } from "./errors";
import { inboxOf, publishEmpty } from "./shortcuts";
import { ACK_WAIT_MS, type QueueStream, type SentAck } from "./stream";

/** For this long after a stream has answered or delivered, it is taken to be the same stream. */
const TRUST_MS = 100;
const RETRY_MS = 100;
const CONFIRM_MS = 1000;
/** JetStream removes a message a moment after it confirms the acknowledgement, and does not say when. */
const ACK_LAG_MS = 100;
/** An acknowledgement that JetStream never confirms is given up, and its message comes again. */
const MAX_SENDS = 50;
const NO_RESPONDERS = 503;
const ACK = new Uint8Array(0);
const PROGRESS = Buffer.from("+WPI");

interface Answer extends SentAck {
  receipt: Receipt;
  payload: Uint8Array | string;
  sends: number;
}

/** Whether the message was in an earlier stream of this name, so that its number names another. */
function isLost({ sequence, storedAt }: Receipt, { created, state }: StreamInfo): boolean {
  if (sequence > state.last_seq) return true;
  if (sequence < state.first_seq || state.messages === 0) return false;
  // A replica may have been made later than the stream, so its age alone shows nothing.
  return Math.min(Date.parse(created), Date.parse(state.first_ts)) > Number(storedAt) / 1e6 + 1;
}

/**
 * Tells JetStream what became of one channel's deliveries. JetStream knows a message only by its
 * number, which a stream that is made again gives to another. So a late answer waits for a check.
 */
export class Acknowledger {
  /** There is at most one for each message that was pulled, and pulling stops while they are stuck. */
  private unsent: Answer[] = [];
  private sending: Promise<void> | undefined;
  /** Batches of acknowledgements, by the subject of their confirmation. */
  private readonly unconfirmed = new Map<string, { acks: Answer[]; resendAt: number }>();
  private readonly inbox: string;
  private confirmations: Subscription | undefined;
  private batches = 0;
  private checked: { at: number; info: StreamInfo | undefined } | undefined;
  /** What was learnt before this time may be out of date. */
  private doubtedAt = -Infinity;
  private checkFailed = false;
  private isClosed = false;

  constructor(
    private readonly stream: QueueStream,
    private readonly context: QueueContext,
  ) {
    this.inbox = inboxOf(context.publisher.connection);
  }

  get isIdle(): boolean {
    return this.unsent.length + this.unconfirmed.size === 0;
  }

  /** A pull would now fetch again what has been finished. */
  get isBehind(): boolean {
    const oldest = this.unsent[0]?.receipt.arrivedAt ?? Infinity;
    return oldest < this.doubtedAt || (this.checkFailed && oldest < Infinity);
  }

  ack(receipt: Receipt): void {
    // A send to a full channel waits for this, so it has a limit even if no confirmation comes.
    const appliedAt = this.context.clock.now() + ACK_WAIT_MS;
    const answer = { receipt, payload: ACK, sends: 0, appliedAt };
    this.stream.lastAck = answer;
    this.add(answer);
  }

  nak(receipt: Receipt, delayMs = 0): void {
    const payload = delayMs ? `-NAK {"delay":${BigInt(Math.ceil(delayMs)) * 1_000_000n}}` : "-NAK";
    this.add({ receipt, payload, sends: 0, appliedAt: 0 });
  }

  /** Restarts JetStream's wait for an answer. This can do no harm to another message. */
  progress({ subject }: Receipt): void {
    const { connected, connection } = this.context.publisher;
    if (connected) connection.publish(subject, PROGRESS);
  }

  /** The stream may have been deleted. */
  doubt(): void {
    this.doubtedAt = clockMs();
  }

  /** What is unconfirmed may have been lost in the break. */
  reconnected(): void {
    for (const batch of this.unconfirmed.values()) batch.resendAt = 0;
    this.doubt();
    this.tick();
  }

  tick(): void {
    const now = this.context.clock.now();
    for (const [subject, { acks, resendAt }] of this.unconfirmed) {
      if (resendAt > now) continue;
      this.unconfirmed.delete(subject);
      this.doubt();
      for (const ack of acks) if (++ack.sends < MAX_SENDS) this.add(ack);
    }
  }

  /** Resolves once all has been sent, or has failed once more. */
  async close(): Promise<void> {
    this.isClosed = true;
    await this.sending;
    this.confirmations?.unsubscribe();
  }

  private add(answer: Answer): void {
    this.unsent.push(answer);
    this.sending ??= this.sendAll();
  }

  private async sendAll(): Promise<void> {
    await new Promise<void>(queueMicrotask);
    const { publisher } = this.context;
    while (this.unsent.length > 0 && !publisher.connection.isClosed()) {
      // The NATS client discards what it is given during a break.
      const since = Math.max(this.doubtedAt, clockMs() - TRUST_MS);
      if (publisher.connected) this.sendKnownSince(since);
      if (this.unsent.length === 0 || (await this.check())) continue;
      if (this.isClosed) break;
      await sleep(RETRY_MS, undefined, { ref: false });
    }
    this.sending = undefined;
  }

  /** A check covers what arrived before it, however long its answer took. */
  private async check(): Promise<boolean> {
    const { publisher, jetStream } = this.context;
    if (!publisher.connected) return false;
    const at = clockMs();
    let info: StreamInfo | undefined;
    try {
      info = await jetStream.manager.streams.info(this.stream.name);
    } catch (error) {
      this.checkFailed = codeOf(error) !== ApiCode.StreamNotFound;
      if (this.checkFailed) return false;
    }
    this.checkFailed = false;
    this.checked = { at, info };
    if (publisher.connected && at > this.doubtedAt) this.sendKnownSince(at);
    return true;
  }

  private sendKnownSince(since: number): void {
    const { checked } = this;
    const acks: Answer[] = [];
    const answers = this.unsent;
    this.unsent = [];
    let lost = 0;
    for (const answer of answers) {
      const { receipt, payload } = answer;
      if (receipt.arrivedAt < since) {
        if (!checked || checked.at < since) {
          this.unsent.push(answer);
          continue;
        } else if (!checked.info || isLost(receipt, checked.info)) {
          lost++;
          continue;
        }
      }
      if (payload === ACK) acks.push(answer);
      else this.context.publisher.connection.publish(receipt.subject, payload);
    }
    if (acks.length > 0) this.sendAcks(acks);
    if (lost > 0) {
      const text = `JetStream no longer has ${lost} of the messages of ${quote(this.stream.channel)} that were being handled.`;
      this.context.warn(`${text} Its stream was lost, so they will not come again.`);
    }
  }

  /** They take one path in order, so a confirmation of the last stands for all. */
  private sendAcks(acks: Answer[]): void {
    const { connection } = this.context.publisher;
    this.confirmations ??= connection.subscribe(`${this.inbox}.*`, {
      callback: (error, reply) => (error ? (this.confirmations = undefined) : this.hear(reply)),
    });
    const now = this.context.clock.now();
    const reply = `${this.inbox}.${++this.batches}`;
    this.unconfirmed.set(reply, { acks, resendAt: now + CONFIRM_MS });
    const subjects = acks.map(({ receipt }) => receipt.subject);
    const last = subjects.pop()!;
    publishEmpty(connection, subjects);
    connection.publish(last, ACK, { reply });
  }

  private hear({ subject, headers }: Msg): void {
    const batch = this.unconfirmed.get(subject);
    if (!batch) return;
    const now = this.context.clock.now();
    if (headers?.code === NO_RESPONDERS) {
      batch.resendAt = now + RETRY_MS;
      return;
    }
    this.unconfirmed.delete(subject);
    for (const ack of batch.acks) ack.appliedAt = now + ACK_LAG_MS;
  }
}
