import { HeadraceError } from "../../api/errors";
import { Fifo } from "../../util/fifo";
import { nextTick } from "../../util/timers";
import { recycleFrame } from "../../wire/frame-pool";
import { cancelSend } from "../../wire/ops";
import { NO_BYTES } from "../../wire/schema";
import { LateMessages } from "./late-messages";
import type { Link } from "./link";
import { Operation } from "./operation";
import { OutgoingBatch, MESSAGE_OVERHEAD_BYTES, opBytes } from "./outgoing-batch";
import { SendWindow } from "./send-window";
import { outcomeUnknown, WaitingOps } from "./waiting-ops";

const BATCH_BYTES = 96 * 1024;
/** Posts to many channels make a batch larger, so that each channel's can gather into one op. */
const BYTES_FOR_EACH_RUN = 512;
const MAX_GATHERING_BYTES = 896 * 1024;
/** Within the protocol's limit, which no batch of the usual size can reach. */
const MAX_OPS = 2048;
/** More would travel as one, and the caller and the responder would take turns to be idle. */
const MAX_REQUESTS = 32;
/** A late message is copied twice, which for a larger one costs more than an op. */
export const MAX_LATE_MESSAGE_BYTES = 1024;
const RESOLVED = Promise.resolve();

/** Something that gathers its ops, and adds them just before any other op or the end of the tick. */
export interface Deferred {
  flush(): void;
}

export function tooLarge(size: number | undefined, limit: number): HeadraceError {
  return new HeadraceError(
    "MESSAGE_TOO_LARGE",
    `The message is ${size === undefined ? "" : `${size} bytes, `}over the broker's ` +
      `maxMessageBytes of ${limit}. Send less, or raise that option.`,
  );
}

/** Gathers ops into batches, and keeps each until the broker has confirmed it. */
export class Outbox {
  /** Of all the batches. */
  bytes = 0;
  /** Of the sends that wait at the broker; their senders keep this figure. */
  waitingBytes = 0;
  /** The last op of the open batch, to which messages may be added. */
  last: Operation | undefined;
  readonly waiting: WaitingOps;

  private open = new OutgoingBatch();
  private openLimit = BATCH_BYTES;
  /** The first of the posts that end the open batch. No message may overtake the op before it. */
  private firstJoinable = 0;
  private late: LateMessages | undefined;
  private scratch = Buffer.allocUnsafeSlow(1024);
  private scratchUsed = 0;
  private readonly unsent = new Fifo<OutgoingBatch>();
  private window: SendWindow;
  private deferred: Deferred[] = [];
  private scheduled = false;
  /** Nothing is sent while the queue is being put in order for a new link. */
  private held = false;
  private wantsConfirm = false;
  private stalledMs = 0;
  private disconnectedMs = 0;
  private progressed = false;
  private onDrained: (() => void) | undefined;

  constructor(
    private readonly link: Link,
    private readonly timeoutMs: number,
  ) {
    this.window = new SendWindow(link);
    this.waiting = new WaitingOps(link, timeoutMs);
  }

  /** Throws unless a message of this size may be added. */
  requireRoom(size: number): void {
    const { maxMessageBytes, maxOutboxBytes } = this.link.limits;
    if (size > maxMessageBytes) throw tooLarge(size, maxMessageBytes);
    if (this.bytes + this.waitingBytes + size + MESSAGE_OVERHEAD_BYTES <= maxOutboxBytes) return;
    throw new HeadraceError(
      "OUTBOX_FULL",
      `This client has ${maxOutboxBytes} bytes unconfirmed, which is the broker's maxOutboxBytes. ` +
        "Await sends, or `await confirm()` when post returns false.",
    );
  }

  add(op: Operation, urgent = false): void {
    if (this.deferred.length > 0) this.flushDeferred();
    // For an older broker, each key needs an op.
    if (this.open.bytes >= this.openLimit || this.open.ops.length + this.open.keys >= MAX_OPS)
      this.sealBatch();
    this.firstJoinable = this.open.ops.push(op);
    this.open.urgent ||= urgent;
    this.grow(opBytes(op));
    this.last = op;
    this.schedule();
  }

  /** Adds a request with its body. */
  addRequest(op: Operation, body: Uint8Array, flags: number): void {
    if (this.open.requests === MAX_REQUESTS) this.sealBatch();
    this.add(op);
    this.open.requests++;
    this.addMessage(body, flags);
  }

  /** Adds a run of posts to a channel, which others may overtake. Returns its index in the batch. */
  addJoinable(op: Operation): number {
    if (this.deferred.length > 0) this.flushDeferred();
    const { open, firstJoinable } = this;
    this.add(op);
    this.firstJoinable = this.open === open ? firstJoinable : 0;
    // On a slow network, maxMessageBytes is how users keep frames short.
    const most = Math.min(MAX_GATHERING_BYTES, this.link.limits.maxMessageBytes);
    if (this.openLimit + BYTES_FOR_EACH_RUN <= most) this.openLimit += BYTES_FOR_EACH_RUN;
    return this.open.ops.length - 1;
  }

  /**
   * Whether only posts follow this op. The broker applies a whole batch before anyone can look, so
   * nobody can tell if a message overtakes those to other channels.
   */
  isJoinable(op: Operation, index: number): boolean {
    return index >= this.firstJoinable && this.open.ops[index] === op && this.deferred.length === 0;
  }

  /** Copies a message into an op that is joinable, and not the last. */
  addLateMessage(index: number, body: Uint8Array, flags: number): void {
    this.late ??= new LateMessages(MAX_GATHERING_BYTES + MAX_LATE_MESSAGE_BYTES);
    this.late.add(index, body, flags);
    this.open.ops[index]!.count++;
    this.grow(body.length + MESSAGE_OVERHEAD_BYTES);
    if (this.open.bytes >= this.openLimit) this.sealBatch();
  }

  /** Copies a message into the last op. `flags` are the top bits of its length. */
  addMessage(body: Uint8Array, flags: number): void {
    const size = body.length;
    const end = this.scratchUsed + size;
    if (end > this.scratch.length) this.growScratch(end);
    if (size > 0) this.scratch.set(body, this.scratchUsed);
    this.scratchUsed = end;
    this.open.lengths.push(size | flags);
    this.last!.count++;
    this.grow(size + MESSAGE_OVERHEAD_BYTES);
    if (this.open.bytes >= this.openLimit) this.sealBatch();
  }

  /** Copies a whole run into the last op. */
  addMessages(lengths: readonly number[], bodies: Uint8Array): void {
    const end = this.scratchUsed + bodies.length;
    if (end > this.scratch.length) this.growScratch(end);
    this.scratch.set(bodies, this.scratchUsed);
    this.scratchUsed = end;
    for (const length of lengths) this.open.lengths.push(length);
    this.last!.count += lengths.length;
    this.grow(bodies.length + lengths.length * MESSAGE_OVERHEAD_BYTES);
  }

  /** Counts keys of the last op, which keeps them itself until it is sealed. */
  addKeys(count: number, bytes: number): void {
    this.open.keys += count;
    this.grow(bytes);
  }

  defer(deferred: Deferred): void {
    this.deferred.push(deferred);
    this.schedule();
  }

  /** Has the broker confirm, without delay, all that has been added. */
  requestConfirm(): void {
    this.wantsConfirm = true;
    this.schedule();
  }

  /** Flushes at the end of the tick: after the promise reactions, which may add more. */
  schedule(): void {
    if (this.scheduled) return;
    this.scheduled = true;
    void RESOLVED.then(this.afterMicrotask);
  }

  flush(): void {
    this.flushDeferred();
    if (this.wantsConfirm) {
      const newest = this.open.ops.length > 0 ? this.open : this.unsent.at(this.unsent.length - 1);
      if (newest) newest.urgent = true;
      this.wantsConfirm = !newest && !this.window.isEmpty;
    }
    this.sealBatch();
    if (!this.isOpen || !(this.wantsConfirm || this.link.mustPong)) return;
    this.link.transmit(0, this.wantsConfirm);
    this.wantsConfirm = false;
  }

  /** The ops that the broker has not confirmed, whether or not they were sent. */
  unconfirmedOps(): Operation[] {
    return [...this.sealedBatches(), this.open].flatMap((batch) => batch.ops);
  }

  find(ticket: number): Operation | undefined {
    return this.waiting.find(ticket) ?? this.window.find(ticket);
  }

  confirmUpTo(sequence: number): void {
    for (let batch; (batch = this.window.takeConfirmed(sequence));) {
      this.bytes -= batch.bytes;
      this.progressed = true;
      for (const op of batch.ops) op.confirmed();
    }
    this.transmitUnsent();
    if (this.onDrained && this.isDrained()) this.onDrained();
  }

  /** Resolves once nothing is unconfirmed or waiting. For `close` alone. */
  async drain(): Promise<void> {
    this.wantsConfirm = true;
    this.flush();
    if (this.isDrained()) return;
    await new Promise<void>((resolve) => (this.onDrained = resolve));
    this.onDrained = undefined;
  }

  /** The same link has a new connection. */
  resume(): void {
    this.window.retransmit();
    this.progressed = true;
    this.transmitUnsent();
    this.requestConfirm();
  }

  /** There is a new link. What `restore` adds goes ahead of all that was never sent. */
  restart(restore: () => void): void {
    this.held = true;
    this.flush();
    const error = outcomeUnknown("The link to the broker ended");
    this.waiting.linkEnded(this.takeUnconfirmed(), error);

    const { maxMessageBytes } = this.link.limits;
    this.flush();
    const later = this.unsent.drain();
    for (const batch of later) {
      for (const op of batch.oversized(maxMessageBytes)) {
        op.abandoned(tooLarge(undefined, maxMessageBytes));
        op.withdraw();
      }
      for (const op of batch.ops) op.outlivedLink(error);
    }
    restore();
    this.flush();
    for (const batch of later) this.unsent.push(batch);
    if (!this.link.has("keyedRuns")) {
      for (const batch of this.unsent.toArray())
        batch.ops = batch.ops.flatMap((op) => op.withOneKeyEach());
    }
    if (!this.link.has("jobControl")) this.refuseOptions();
    this.held = false;
    this.resume();
  }

  /** Time counts only while the broker confirms nothing, so a long queue that moves is no timeout. */
  tick(elapsedMs: number): void {
    if (!this.window.isEmpty) this.requestConfirm();
    if (!this.progressed) this.stalledMs += elapsedMs;
    this.progressed = false;
    const overdue = this.sealedBatches().filter(
      (batch) => this.stalledMs - batch.stalledAtSeal > this.timeoutMs,
    );
    const cause = `The broker at ${this.link.transport.name} did not answer for ${this.timeoutMs} ms`;
    if (overdue.length > 0) this.abandon(overdue, cause);
    this.disconnectedMs = this.link.connected ? 0 : this.disconnectedMs + elapsedMs;
    if (this.disconnectedMs > this.timeoutMs) this.cancelBlocked(this.waiting.abandon(cause));
    if (this.link.connected) this.waiting.tick(elapsedMs);
    if (this.onDrained && this.isDrained()) this.onDrained();
  }

  /** Gives up on everything. */
  abandonAll(cause: string): void {
    this.flush();
    this.abandon(this.sealedBatches(), cause);
    this.cancelBlocked(this.waiting.abandon(cause));
  }

  private get isOpen(): boolean {
    return this.link.connected && !this.held;
  }

  /** Without a connection, ops that only tidy up are not worth waiting for. */
  private isDrained(): boolean {
    if (!this.waiting.isEmpty) return false;
    if (this.link.connected) return this.bytes === 0;
    const batches = [this.open, ...this.sealedBatches()];
    return !batches.some((batch) => batch.ops.some((op) => op.mustBeDelivered));
  }

  private sealedBatches(): OutgoingBatch[] {
    return [...this.window.batches(), ...this.unsent.toArray()];
  }

  private abandon(batches: OutgoingBatch[], cause: string): void {
    const unknown = outcomeUnknown(cause);
    const unsent = new HeadraceError("TIMEOUT", `${cause}. This never left, and is safe to retry.`);
    for (const batch of batches) {
      batch.stalledAtSeal = Infinity;
      for (const op of batch.ops) op.abandoned(batch.frame ? unknown : unsent);
    }
    for (const batch of this.unsent.drain()) if (this.prune(batch)) this.unsent.push(batch);
    this.cancelBlocked(batches.flatMap((batch) => batch.ops));
  }

  /** They were made for a newer broker than this one, which would ignore them. */
  private refuseOptions(): void {
    for (const op of this.unsent.toArray().flatMap((batch) => batch.ops)) {
      if (op.options) op.abandoned(this.link.tooOldFor("this call's options"));
    }
  }

  /** Sends that were given up on no longer count here, so the broker must not go on holding them. */
  private cancelBlocked(abandoned: Operation[]): void {
    for (const { wasSent, mayBlock, ticket } of abandoned) {
      if (wasSent && mayBlock) this.add(new Operation(cancelSend({ ticket })));
    }
  }

  private takeUnconfirmed(): Operation[] {
    const ops = this.window.batches().flatMap((batch) => batch.ops);
    this.bytes -= this.window.bytes;
    this.window = new SendWindow(this.link);
    return ops;
  }

  private readonly afterMicrotask = (): void => nextTick(this.endOfTick);

  private readonly endOfTick = (): void => {
    this.flush();
    this.scheduled = false;
  };

  private flushDeferred(): void {
    while (this.deferred.length > 0) {
      const deferred = this.deferred;
      this.deferred = [];
      for (const source of deferred) source.flush();
    }
  }

  private grow(bytes: number): void {
    this.open.bytes += bytes;
    this.bytes += bytes;
  }

  private growScratch(needed: number): void {
    const larger = Buffer.allocUnsafeSlow(Math.max(needed, 2 * this.scratch.length));
    this.scratch.copy(larger, 0, 0, this.scratchUsed);
    this.scratch = larger;
  }

  private sealBatch(): void {
    const batch = this.open;
    let merged: Buffer | undefined;
    if (batch.ops.length > 0) {
      batch.bodies = this.scratchUsed > 0 ? this.scratch.subarray(0, this.scratchUsed) : NO_BYTES;
      merged = this.late?.mergeInto(batch);
      if (batch.keys > 0) batch.seal();
      batch.stalledAtSeal = this.stalledMs;
      this.open = new OutgoingBatch();
      this.openLimit = BATCH_BYTES;
      this.firstJoinable = 0;
      this.late = undefined;
      this.last = undefined;
      this.scratchUsed = 0;
      this.unsent.push(batch);
    }
    this.transmitUnsent();
    if (batch.bodies.length > 0) batch.bodies = Buffer.from(batch.bodies);
    if (merged) recycleFrame(merged);
    if (this.scratch.length > 4 * BATCH_BYTES) this.scratch = Buffer.allocUnsafeSlow(1024);
  }

  /** Returns whether anything is left of the batch. */
  private prune(batch: OutgoingBatch): boolean {
    const before = batch.bytes;
    batch.prune();
    this.bytes -= before - batch.bytes;
    return batch.ops.length > 0;
  }

  private transmitUnsent(): void {
    while (this.unsent.length > 0 && this.isOpen && this.window.hasRoom) {
      if (this.link.checkForDoubt()) return;
      const batch = this.unsent.shift()!;
      if (this.prune(batch)) this.window.transmit(batch);
      else if (batch.urgent) this.link.transmit(0, true);
    }
  }
}
