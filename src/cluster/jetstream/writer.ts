import { randomUUID } from "node:crypto";
import { Fifo } from "../../util/fifo";
import { clockMs } from "../../util/clock";
import { HeadraceError, messageOf } from "../../api/errors";
import type { Failure } from "../../api/jobs";
import { quote } from "../../util/names";
import { sleep } from "../../util/timers";
import { EncodedBody } from "../../wire/encoded-body";
import { SIZE_MASK } from "../../wire/schema";
import type { PendingOp } from "../ops/pending-op";
import { payloadTooLarge } from "../nats/publisher";
import { natsUnreachable } from "../nats/connection";
import { readSend } from "../ops/forwarded-ops";
import { costOf, type Parcel } from "../ops/parcel";
import type { QueueContext } from "./context";
import { encodeFailure, isFull, type QueueStream, STORED_OVERHEAD_BYTES } from "./stream";

const PUBLISHES_AT_ONCE = 512;
const MAX_PENDING_BYTES = 64 * 1024 * 1024;
/** Long enough for JetStream to elect a new leader. */
const RETRY_FOR_MS = 15_000;
const RETRY_EVERY_MS = 100;
const ROOM_POLL_MS = 20;
/** JetStream removes an acknowledged message a moment later, and does not say when. */
const ACK_LAG_MS = 100;
const UNKNOWN = { count: Infinity, bytes: Infinity };

/** One message of a send. */
interface Item {
  body: EncodedBody;
  /** Encoded; empty unless it is a dead letter. */
  failure: string;
  /** What it takes in NATS. */
  size: number;
  id: string;
  send: Send;
  /** An attempt may have been stored. */
  uncertain: boolean;
  outcome?: "stored" | HeadraceError;
}

interface Send {
  pending: PendingOp;
  wait: boolean;
  ttlMs: number;
  /** The sender's own, which counts if it is below the channel's. */
  capacity: number;
  since: number;
  /** On the running clock. Until then, earlier acknowledgements may yet make room for it. */
  acksAppliedAt: number;
  /** Set once its sender has cancelled it. */
  cancellation: HeadraceError | undefined;
  /** Its sender has been told that it succeeded, so only the end of its TTL gives it up. */
  isAccepted: boolean;
}

/** A waiting send's TTL starts anew when it is stored. */
function remainingTtl({ ttlMs, since, isAccepted }: Send): number {
  return isAccepted ? ttlMs - Math.floor(clockMs() - since) : ttlMs;
}

/** When a full channel ends it. */
function givesUpAt({ wait, since, ttlMs, cancellation }: Send): number {
  return wait && !cancellation ? since + ttlMs : 0;
}

function bodiesOf({ lengths, bodies }: Parcel): EncodedBody[] {
  let at = 0;
  return lengths.map(
    (length) =>
      new EncodedBody(bodies.subarray(at, (at += length & SIZE_MASK)), length & ~SIZE_MASK),
  );
}

/** Stores this broker's sends to one cluster channel, in order, and answers their senders. */
export class QueueWriter {
  private readonly items = new Fifo<Item>();
  private pendingBytes = 0;
  private isWriting = false;
  /** A guess, since other brokers write too. Overfilling would let later messages overtake. */
  private held = UNKNOWN;
  private failingSince: number | undefined;
  /** A review reads every item, so a long line that only waits must not get one at each poll. */
  private nextReviewAt = Infinity;
  private stopped = false;

  constructor(
    private readonly stream: QueueStream,
    private readonly context: QueueContext,
  ) {}

  get isIdle(): boolean {
    return !this.isWriting;
  }

  write(pending: PendingOp, failure?: Failure): void {
    if (!this.context.publisher.connected) return pending.refuse(natsUnreachable());
    if (this.pendingBytes + costOf(pending.op) > MAX_PENDING_BYTES && this.items.length > 0) {
      const reason = `Too much for ${quote(this.stream.channel)} is waiting for JetStream. Send slower.`;
      return pending.refuse(new HeadraceError("BROKER_FULL", reason));
    }
    this.add(pending, false, failure);
  }

  /** For what a local channel has accepted. The bridge's subscription to that bounds these. */
  writeAccepted(pending: PendingOp, failure?: Failure): void {
    this.add(pending, true, failure);
  }

  /** Refuses what remains, as soon as the publishes under way have ended. */
  stop(): void {
    this.stopped = true;
  }

  private add(pending: PendingOp, isAccepted: boolean, failure?: Failure): void {
    const asked = readSend(pending.op);
    const { wait } = asked;
    const ttlMs = asked.ttlMs || this.stream.rule.ttlMs;
    const capacity = (!wait && asked.capacity) || Infinity;
    const send: Send = {
      pending,
      wait,
      ttlMs,
      capacity,
      since: clockMs(),
      acksAppliedAt: this.stream.ackedAt + ACK_LAG_MS,
      cancellation: undefined,
      isAccepted,
    };
    this.nextReviewAt = Math.min(this.nextReviewAt, givesUpAt(send));
    pending.onFollowUp = () => {
      send.cancellation ??= new HeadraceError("CLOSED", "The sender cancelled the message.");
      this.nextReviewAt = 0;
    };
    for (const body of bodiesOf(pending.op)) {
      const item = this.itemOf(body, send, failure ? encodeFailure(failure) : "");
      this.items.push(item);
      this.pendingBytes += item.size;
    }
    if (!this.isWriting) void this.drain();
  }

  private itemOf(body: EncodedBody, send: Send, failure: string): Item {
    const size = body.bytes.length + Buffer.byteLength(failure) + STORED_OVERHEAD_BYTES;
    // A dead letter without its failure is better than none.
    if (failure && size > Math.min(this.context.publisher.maxPayload, this.stream.rule.maxBytes))
      return this.itemOf(body, send, "");
    return { body, failure, size, id: randomUUID(), send, uncertain: false };
  }

  private async drain(): Promise<void> {
    this.isWriting = true;
    while (this.items.length > 0) {
      try {
        if (this.stopped) throw new HeadraceError("CLOSED", "The broker is closing.");
        await this.step();
        this.failingSince = undefined;
      } catch (error) {
        await this.recover(error);
      }
      this.report();
    }
    this.failingSince = undefined;
    this.isWriting = false;
  }

  private async step(): Promise<void> {
    if (!this.context.publisher.connected) throw natsUnreachable();
    await this.stream.open();
    const dropsOldest = this.stream.rule.overflow === "dropOldest";
    if (dropsOldest) this.held = await this.stream.held();
    let batch = this.takeWhatFits();
    if (batch.length === 0 && !this.items.at(0)!.outcome) {
      const measuredAt = this.context.clock.now();
      this.held = await this.stream.held();
      batch = this.takeWhatFits();
      if (batch.length === 0) return this.handleFullChannel(measuredAt);
    }
    const results = await Promise.allSettled(batch.map((item) => this.publish(item)));
    for (const result of results) if (result.status === "rejected") throw result.reason;
    if (dropsOldest) this.context.counters.dropped += this.excess();
  }

  /** The messages over the limits. JetStream drops them and does not say so, so this is a guess. */
  private excess(): number {
    const { capacity, maxBytes } = this.stream.rule;
    const { count, bytes } = this.held;
    if (count === Infinity) return 0;
    return bytes > maxBytes
      ? count - Math.min(capacity, Math.floor((count * maxBytes) / bytes))
      : Math.max(0, count - capacity);
  }

  private takeWhatFits(): Item[] {
    const batch: Item[] = [];
    for (let index = 0; index < Math.min(this.items.length, PUBLISHES_AT_ONCE); index++) {
      const item = this.items.at(index)!;
      const { size } = item;
      item.outcome ??= this.refusalOf(item);
      if (item.outcome) continue;
      // A message that may be stored already takes no more room.
      if (!item.uncertain && !this.fits(item)) break;
      this.held = { count: this.held.count + 1, bytes: this.held.bytes + size };
      batch.push(item);
    }
    return batch;
  }

  private fits({ size, send }: Item): boolean {
    const { capacity, maxBytes, overflow } = this.stream.rule;
    const { count, bytes } = this.held;
    if (count >= send.capacity) return false;
    if (overflow === "dropOldest") return true;
    return count < capacity && bytes + size <= maxBytes;
  }

  private refusalOf({ body, size, send, uncertain }: Item): HeadraceError | undefined {
    const { channel, rule } = this.stream;
    if (size > this.context.publisher.maxPayload)
      return payloadTooLarge(body.bytes.length, this.context.publisher.maxPayload);
    if (size > rule.maxBytes) {
      const reason = `A message of ${body.bytes.length} bytes can never fit ${quote(channel)}. Raise its maxBytes.`;
      return new HeadraceError("MESSAGE_TOO_LARGE", reason);
    }
    return uncertain ? undefined : send.cancellation;
  }

  private async publish(item: Item): Promise<void> {
    try {
      await this.stream.publish(item.body, remainingTtl(item.send), item.id, item.failure);
      item.outcome = "stored";
      this.context.counters.stored++;
    } catch (error) {
      item.uncertain = !isFull(error);
      if (item.uncertain) throw error;
      item.id = randomUUID();
      this.held = UNKNOWN;
    }
  }

  private async handleFullChannel(measuredAt: number): Promise<void> {
    const swept = await this.stream.sweep();
    this.context.counters.expired += swept;
    if (swept > 0) return;
    if (clockMs() >= this.nextReviewAt) this.review(measuredAt);
    const head = this.items.at(0);
    if (head && !this.fits(head)) await sleep(ROOM_POLL_MS);
  }

  /** Ends the sends that cannot go on waiting for room. */
  private review(measuredAt: number): void {
    const { channel, rule } = this.stream;
    const { capacity } = this.items.at(0)!.send;
    const full = `Channel ${quote(channel)} is full across the cluster (capacity ${Math.min(capacity, rule.capacity)}, maxBytes ${rule.maxBytes})`;
    const refused = new HeadraceError(
      "CHANNEL_FULL",
      `${full}. Consume faster, or send with \`wait: true\`.`,
    );
    const expired = new HeadraceError(
      "EXPIRED",
      `${full}, and stayed so for the message's whole TTL.`,
    );
    const now = clockMs();
    let isBehindWaiter = false;
    this.nextReviewAt = Infinity;
    for (const item of this.items.toArray()) {
      const { send } = item;
      item.outcome ??= this.refusalOf(item);
      if (!item.outcome && !item.uncertain && (isBehindWaiter || !this.fits(item))) {
        if (!send.wait) item.outcome = measuredAt >= send.acksAppliedAt ? refused : undefined;
        else if (now >= givesUpAt(send)) item.outcome = expired;
        else isBehindWaiter = true;
      }
      if (!item.outcome) this.nextReviewAt = Math.min(this.nextReviewAt, givesUpAt(send));
    }
    this.reportOutOfTurn();
  }

  /** Waits out a change of leader. Past the deadline, all that can be is refused. */
  private async recover(cause: unknown): Promise<void> {
    this.stream.reopen();
    this.held = UNKNOWN;
    const now = this.context.clock.now();
    const failingMs = now - (this.failingSince ??= now);
    if (!this.stopped && failingMs < RETRY_FOR_MS) {
      for (const item of this.items.toArray()) item.outcome ??= this.refusalOf(item);
      this.reportOutOfTurn();
      return sleep(RETRY_EVERY_MS);
    }
    const reason = `JetStream did not take a message for ${quote(this.stream.channel)} (${messageOf(cause)}).`;
    const unknown = new HeadraceError("OUTCOME_UNKNOWN", `${reason} It may have stored it.`);
    const unsent = new HeadraceError("UNREACHABLE", `${reason} It is safe to retry.`);
    for (const item of this.items.toArray()) {
      if (item.send.isAccepted && remainingTtl(item.send) > 0 && !this.stopped) continue;
      item.outcome ??= item.uncertain ? unknown : unsent;
    }
    this.reportOutOfTurn();
    if (this.items.length > 0) await sleep(RETRY_EVERY_MS);
  }

  /** A send that has ended must not keep its sender waiting, or its room, behind one that waits. */
  private reportOutOfTurn(): void {
    const waiting: Item[] = [];
    for (const item of this.items.drain()) {
      // The messages of one send are answered in order.
      if (item.outcome && waiting.at(-1)?.send !== item.send) this.items.push(item);
      else waiting.push(item);
    }
    this.report();
    for (const item of waiting) this.items.push(item);
  }

  /** Answers, in order, for the messages at the head that have an outcome. */
  private report(): void {
    for (let first = this.items.at(0); first?.outcome; first = this.items.at(0)) {
      const { send, outcome } = first;
      let count = 0;
      for (; this.items.at(0)?.send === send && this.items.at(0)!.outcome === outcome; count++) {
        this.pendingBytes -= this.items.shift()!.size;
      }
      if (outcome === "stored") send.pending.accept(send.pending.done + count);
      else send.pending.refuse(outcome, count);
    }
  }
}
