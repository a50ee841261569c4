import { Fifo } from "../../util/fifo";
import { clockMs } from "../../util/clock";
import { HeadraceError, messageOf } from "../../api/errors";
import type { Failure } from "../../api/jobs";
import { quote } from "../../util/names";
import { sleep, wallClockMs } from "../../util/timers";
import type { EncodedBody } from "../../wire/encoded-body";
import type { PendingOp } from "../ops/pending-op";
import { payloadTooLarge } from "../nats/publisher";
import { natsUnreachable } from "../nats/connection";
import { readSend } from "../ops/forwarded-ops";
import { costOf } from "../ops/parcel";
import type { QueueContext } from "./context";
import { isFull, isOverLimit } from "./errors";
import { storeTask } from "./health";
import { bodiesOf, givesUpAt, type Item, newMessageId, remainingTtl, type Send } from "./outgoing";
import { encodeFailure, encodeHeaders, type QueueStream, STORED_OVERHEAD_BYTES } from "./stream";
import { type Publication, type Receipt, WINDOW_BYTES } from "./stream-publisher";
import type { Trimmer } from "./trimmer";

const PUBLISHES_AT_ONCE = 1024;
const MAX_PENDING_BYTES = 64 * 1024 * 1024;
/** Long enough for JetStream to elect a new leader. */
const RETRY_FOR_MS = 15_000;
const RETRY_EVERY_MS = 100;
const ROOM_POLL_MS = 20;
const SLOWEST_ROOM_POLL_MS = 160;
const UNKNOWN = { count: Infinity, bytes: Infinity };
const NO_STREAM = new Error("no NATS node serves its stream");
const NO_ANSWER = new Error("it did not answer");

/** Keeps the sends that follow a purge back until it has ended. */
interface Barrier {
  /** The last send that came before it. */
  serial: number;
  reached: () => void;
  lifted: Promise<unknown>;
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
  private pollMs = ROOM_POLL_MS;
  private readonly barriers = new Fifo<Barrier>();
  private lastSerial = 0;
  private stopped = false;
  /** How the broker's health names this work. */
  private readonly task: string;

  constructor(
    private readonly stream: QueueStream,
    private readonly trimmer: Trimmer,
    private readonly context: QueueContext,
  ) {
    this.task = storeTask(stream.channel);
  }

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

  /** Resolves once each earlier send has ended or waits for room. Later ones wait for `lifted`. */
  pauseUntil(lifted: Promise<unknown>): Promise<void> {
    return new Promise((reached) => {
      this.barriers.push({ serial: this.lastSerial, reached, lifted });
      if (!this.isWriting) void this.drain();
    });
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
      serial: ++this.lastSerial,
      wait,
      ttlMs,
      capacity,
      since: clockMs(),
      earlierAck: this.stream.lastAck,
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
    return { body, failure, size, id: newMessageId(), send, uncertain: false };
  }

  private async drain(): Promise<void> {
    this.isWriting = true;
    while (this.items.length + this.barriers.length > 0) {
      const head = this.items.at(0);
      if (!head || this.isBehindBarrier(head)) {
        await this.passBarrier();
        continue;
      }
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

  private isBehindBarrier({ send }: Item): boolean {
    return send.serial > (this.barriers.at(0)?.serial ?? Infinity);
  }

  private async passBarrier(): Promise<void> {
    const barrier = this.barriers.shift();
    if (!barrier) return;
    barrier.reached();
    await barrier.lifted;
    this.held = UNKNOWN;
    this.nextReviewAt = 0;
  }

  private async step(): Promise<void> {
    const { stream, context } = this;
    if (!context.publisher.connected) throw natsUnreachable();
    await stream.open();
    const head = this.items.at(0)!;
    if ((head.outcome ??= this.refusalOf(head))) return;
    if (!this.fits(head) || !(stream.enforcesLimits || stream.dropsOldest)) {
      const measuredAt = context.clock.now();
      const state = await stream.state();
      this.held = { count: state.messages, bytes: state.bytes };
      if (!head.uncertain && !this.fits(head))
        return this.handleFullChannel(measuredAt, state.first_seq);
    }
    this.pollMs = ROOM_POLL_MS;
    let batch: Item[] = [];
    const receipts = await context.streamPublisher.publish(stream.subject, () =>
      this.publicationsOf((batch = this.takeWhatFits())),
    );
    let failure: Error | undefined;
    for (const [index, item] of batch.entries()) {
      const error = this.applyReceipt(item, receipts[index]!);
      failure ??= error;
    }
    if (failure) throw failure;
    context.health.worked(this.task);
    if (stream.dropsOldest) await this.dropOldest();
  }

  private async dropOldest(incomingBytes?: number): Promise<number> {
    const dropped = await this.trimmer.dropOldest(incomingBytes);
    this.context.counters.dropped += dropped;
    return dropped;
  }

  private takeWhatFits(): Item[] {
    const batch: Item[] = [];
    const most = Math.min(this.items.length, PUBLISHES_AT_ONCE);
    for (let index = 0, bytes = 0; index < most && bytes < WINDOW_BYTES; index++) {
      const item = this.items.at(index)!;
      if (this.isBehindBarrier(item)) break;
      item.outcome ??= this.refusalOf(item);
      if (item.outcome) continue;
      // A message that may be stored already takes no more room.
      if (!item.uncertain && !this.fits(item)) break;
      this.held = { count: this.held.count + 1, bytes: this.held.bytes + item.size };
      bytes += item.size;
      batch.push(item);
    }
    return batch;
  }

  private publicationsOf(batch: Item[]): Publication[] {
    const now = wallClockMs();
    if (!this.repeatsIds) for (const item of batch) item.id = newMessageId();
    return batch.map(({ body, send, id, failure }) => ({
      headers: encodeHeaders(now + remainingTtl(send), body.flags, id, failure),
      body: body.bytes,
    }));
  }

  private fits({ size, send }: Item): boolean {
    const { rule, dropsOldest, maxStoredBytes } = this.stream;
    const { count, bytes } = this.held;
    if (count >= send.capacity || bytes + size > maxStoredBytes) return false;
    return dropsOldest || count < rule.capacity;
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

  /** Gives an error if JetStream is not working. */
  private applyReceipt(item: Item, receipt: Receipt): Error | undefined {
    if (receipt === "stored") {
      item.outcome = "stored";
      this.context.counters.stored++;
      return undefined;
    }
    if (receipt === "noStream") return NO_STREAM;
    if (receipt === "unknown" || !(isFull(receipt) || isOverLimit(receipt))) {
      item.uncertain = true;
      return receipt === "unknown" ? NO_ANSWER : receipt;
    }
    // A full stream confirms an id that it has stored, so its refusal settles the earlier attempts.
    if (item.uncertain && !(isFull(receipt) && this.repeatsIds)) return receipt;
    // Some servers remember the id of a message that they refused, and would confirm it unstored.
    item.id = newMessageId();
    item.uncertain = false;
    this.held = UNKNOWN;
    return isFull(receipt) ? undefined : receipt;
  }

  /** Otherwise a retry may store a second copy. */
  private get repeatsIds(): boolean {
    return !this.context.jetStream.replicasMayDisagree;
  }

  private async handleFullChannel(measuredAt: number, firstSequence: number): Promise<void> {
    const isReviewDue = clockMs() >= this.nextReviewAt;
    const expired = await this.trimmer.dropExpired(firstSequence, isReviewDue);
    this.context.counters.expired += expired;
    if (expired > 0) return;
    const { size, send } = this.items.at(0)!;
    const mayDrop = this.stream.dropsOldest && this.held.count < send.capacity;
    if (mayDrop && (await this.dropOldest(size)) > 0) return;
    if (isReviewDue) this.review(measuredAt);
    const head = this.items.at(0);
    if (!head || this.isBehindBarrier(head) || this.fits(head)) return;
    // A purge does not wait for room, since it may be what makes some.
    if (head.send.wait && this.barriers.length > 0) return this.passBarrier();
    await this.waitToPoll();
  }

  /** The longer a channel stays full, the less often it is measured, unless something happens here. */
  private async waitToPoll(): Promise<void> {
    const { stream, context } = this;
    const pollAt = clockMs() + this.pollMs;
    this.pollMs = Math.min(this.pollMs * 1.25, SLOWEST_ROOM_POLL_MS);
    do await sleep(ROOM_POLL_MS);
    while (
      clockMs() < Math.min(pollAt, this.nextReviewAt) &&
      context.clock.now() > stream.lastAck.appliedAt &&
      this.barriers.length === 0
    );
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
      if (this.isBehindBarrier(item)) break;
      const { send } = item;
      item.outcome ??= this.refusalOf(item);
      if (!item.outcome && !item.uncertain && (isBehindWaiter || !this.fits(item))) {
        if (!send.wait)
          item.outcome = measuredAt >= send.earlierAck.appliedAt ? refused : undefined;
        else if (now >= givesUpAt(send)) item.outcome = expired;
        else isBehindWaiter = true;
      }
      if (!item.outcome) this.nextReviewAt = Math.min(this.nextReviewAt, givesUpAt(send));
    }
    this.reportOutOfTurn();
  }

  /** Waits out a change of leader. Past the deadline or a limit of NATS, all that can be is refused. */
  private async recover(cause: unknown): Promise<void> {
    this.stream.reopen();
    this.trimmer.reset();
    if (this.context.publisher.connected && !this.stopped)
      this.context.health.failed(this.task, cause);
    this.held = UNKNOWN;
    const now = this.context.clock.now();
    const failingMs = now - (this.failingSince ??= now);
    if (!this.stopped && failingMs < RETRY_FOR_MS && !isOverLimit(cause)) {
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
    await this.passBarrier();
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
