import { HeadraceError } from "../errors";
import { NO_BYTES, OpKind, PACKED } from "../wire/schema";
import { Draft, MESSAGE_OVERHEAD_BYTES, opBytes } from "./draft";
import type { Link } from "./link";
import type { Operation } from "./operation";
import { Queue } from "./queue";

const BATCH_BYTES = 96 * 1024;
/** What may be on the wire unconfirmed. The rest stays here, where it can still be withdrawn. */
const WINDOW_BYTES = 4 * 1024 * 1024;
const WINDOW_BATCHES = 512;
/** Batches that nobody awaits are confirmed along with other traffic, or asked for after this. */
const ASK_AFTER_BYTES = 256 * 1024;
const ASK_AFTER_BATCHES = 128;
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
  /** Of all the drafts. */
  bytes = 0;
  /** Of the sends that wait at the broker; their senders keep this figure. */
  waitingBytes = 0;
  /** The last op of the open batch, to which messages may be added. */
  last: Operation | undefined;

  private open = new Draft();
  private scratch = Buffer.allocUnsafeSlow(1024);
  private scratchUsed = 0;
  private readonly unsent = new Queue<Draft>();
  private readonly sent = new Queue<Draft>();
  private readonly waiting = new Map<number, Operation>();
  private deferred: Deferred[] = [];
  private scheduled = false;
  /** Nothing leaves while the queue is being put in order for a new link. */
  private held = false;
  private wantsAnswer = false;
  private confirmedSequence = 0;
  private nextTicket = 0;
  private sentBytes = 0;
  private unaskedBytes = 0;
  private unaskedBatches = 0;
  private stalledMs = 0;
  private awayMs = 0;
  private progressed = false;
  private onDrained: (() => void) | undefined;

  constructor(
    private readonly link: Link,
    private readonly timeoutMs: number,
  ) {}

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
    if (this.open.bytes >= BATCH_BYTES) this.cut();
    this.open.ops.push(op);
    this.open.urgent ||= urgent;
    this.grow(opBytes(op));
    this.last = op;
    this.schedule();
  }

  /** Copies a message into the last op. */
  addMessage(body: Uint8Array, packed: boolean): void {
    const size = body.length;
    const end = this.scratchUsed + size;
    if (end > this.scratch.length) this.growScratch(end);
    if (size > 0) this.scratch.set(body, this.scratchUsed);
    this.scratchUsed = end;
    this.open.lengths.push(packed ? size | PACKED : size);
    this.last!.count++;
    this.grow(size + MESSAGE_OVERHEAD_BYTES);
    if (this.open.bytes >= BATCH_BYTES) this.cut();
  }

  defer(deferred: Deferred): void {
    this.deferred.push(deferred);
    this.schedule();
  }

  /** Has the broker confirm, without delay, all that has been added. */
  ask(): void {
    this.wantsAnswer = true;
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
    if (this.wantsAnswer) {
      const newest = this.open.ops.length > 0 ? this.open : this.unsent.at(this.unsent.length - 1);
      if (newest) newest.urgent = true;
      this.wantsAnswer = !newest && this.sent.length > 0;
    }
    this.cut();
    if (!this.isOpen || !(this.wantsAnswer || this.link.owesPong)) return;
    this.link.transmit(0, this.wantsAnswer);
    this.wantsAnswer = false;
  }

  find(ticket: number): Operation | undefined {
    const waiting = this.waiting.get(ticket);
    for (let index = 0; !waiting && index < this.sent.length; index++) {
      const { ops } = this.sent.at(index)!;
      const op = ops[ticket - ops[0]!.ticket];
      if (op) return op;
    }
    return waiting;
  }

  /** The broker has dealt with the first `done` messages of a send. */
  progress(op: Operation, done: number): void {
    if (op.progressed(done)) this.waiting.set(op.ticket, op);
    else this.waiting.delete(op.ticket);
  }

  refuse(op: Operation, error: HeadraceError, first: number, count: number): void {
    op.refused(error, first, count);
    if (first + count === op.count) this.waiting.delete(op.ticket);
  }

  confirmUpTo(sequence: number): void {
    for (; this.confirmedSequence < sequence && this.sent.length > 0; this.confirmedSequence++) {
      const draft = this.sent.shift()!;
      this.bytes -= draft.bytes;
      this.sentBytes -= draft.bytes;
      this.progressed = true;
      for (const op of draft.ops) op.confirmed();
    }
    this.transmitUnsent();
    if (this.onDrained && this.isDrained()) this.onDrained();
  }

  /** Resolves once nothing is unconfirmed or waiting. For `close` alone. */
  async drain(): Promise<void> {
    this.wantsAnswer = true;
    this.flush();
    if (this.isDrained()) return;
    await new Promise<void>((resolve) => (this.onDrained = resolve));
    this.onDrained = undefined;
  }

  /** The same link has a new connection. The broker passes over what it already has. */
  resume(): void {
    for (const draft of this.sent.toArray()) this.link.send(draft.frame!);
    this.progressed = true;
    this.transmitUnsent();
    this.ask();
  }

  /** There is a new link. What `restore` adds goes ahead of all that never left. */
  restart(restore: () => void): void {
    this.held = true;
    this.flush();
    const error = this.outcomeUnknown("The link to the broker ended");
    for (const op of this.takeSent()) op.lost(error);
    this.confirmedSequence = 0;
    this.nextTicket = 0;

    const { maxMessageBytes } = this.link.limits;
    this.flush();
    const later = this.unsent.drain();
    for (const draft of later) {
      for (const op of draft.oversized(maxMessageBytes)) {
        op.abandoned(tooLarge(undefined, maxMessageBytes));
        op.withdraw();
      }
      // These refer to the old link's numbers.
      for (const op of draft.ops) {
        if (op.kind === OpKind.CancelSend || op.kind === OpKind.Noted) op.withdraw();
      }
    }
    restore();
    this.flush();
    for (const draft of later) this.unsent.push(draft);
    this.held = false;
    this.resume();
  }

  /** Time counts only while the broker confirms nothing, so a long queue that moves is no timeout. */
  tick(elapsedMs: number): void {
    if (this.sent.length > 0) this.ask();
    if (!this.progressed) this.stalledMs += elapsedMs;
    this.progressed = false;
    const overdue = [...this.sent.toArray(), ...this.unsent.toArray()].filter(
      (draft) => this.stalledMs - draft.stalledAtCut > this.timeoutMs,
    );
    const cause = `The broker at ${this.link.transport.name} did not answer for ${this.timeoutMs} ms`;
    if (overdue.length > 0) this.abandon(overdue, cause);
    this.awayMs = this.link.connected ? 0 : this.awayMs + elapsedMs;
    if (this.awayMs > this.timeoutMs) this.abandonWaiting(cause);
    if (this.onDrained && this.isDrained()) this.onDrained();
  }

  /** Gives up on everything. */
  abandonAll(cause: string): void {
    this.flush();
    this.abandon([...this.sent.toArray(), ...this.unsent.toArray()], cause);
    this.abandonWaiting(cause);
  }

  private get isOpen(): boolean {
    return this.link.connected && !this.held;
  }

  /** Without a connection, ops that only tidy up are not worth waiting for. */
  private isDrained(): boolean {
    if (this.waiting.size > 0) return false;
    if (this.link.connected) return this.bytes === 0;
    const drafts = [this.open, ...this.sent.toArray(), ...this.unsent.toArray()];
    return !drafts.some((draft) => draft.ops.some((op) => op.matters));
  }

  private abandon(drafts: Draft[], cause: string): void {
    const unknown = this.outcomeUnknown(cause);
    const unsent = new HeadraceError("TIMEOUT", `${cause}. This never left, and is safe to retry.`);
    for (const draft of drafts) {
      draft.stalledAtCut = Infinity;
      for (const op of draft.ops) op.abandoned(draft.frame ? unknown : unsent);
    }
    for (const draft of this.unsent.drain()) if (this.prune(draft)) this.unsent.push(draft);
  }

  private abandonWaiting(cause: string): void {
    if (this.waiting.size === 0) return;
    const error = this.outcomeUnknown(cause);
    for (const op of this.waiting.values()) op.abandoned(error);
    this.waiting.clear();
  }

  private outcomeUnknown(cause: string): HeadraceError {
    return new HeadraceError(
      "OUTCOME_UNKNOWN",
      `${cause}. This had left, and may have taken effect: retry only what is safe to repeat.`,
    );
  }

  private takeSent(): Operation[] {
    const ops = [...this.waiting.values(), ...this.sent.drain().flatMap((draft) => draft.ops)];
    this.waiting.clear();
    this.bytes -= this.sentBytes;
    this.sentBytes = 0;
    return ops;
  }

  private readonly afterMicrotask = (): void => process.nextTick(this.endOfTick);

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

  private cut(): void {
    const draft = this.open;
    if (draft.ops.length > 0) {
      draft.bodies = this.scratchUsed > 0 ? this.scratch.subarray(0, this.scratchUsed) : NO_BYTES;
      draft.stalledAtCut = this.stalledMs;
      this.open = new Draft();
      this.last = undefined;
      this.scratchUsed = 0;
      this.unsent.push(draft);
    }
    this.transmitUnsent();
    if (draft.bodies.length > 0) draft.bodies = Buffer.from(draft.bodies);
    if (this.scratch.length > 4 * BATCH_BYTES) this.scratch = Buffer.allocUnsafeSlow(1024);
  }

  /** Returns whether anything is left of the draft. */
  private prune(draft: Draft): boolean {
    const before = draft.bytes;
    draft.prune();
    this.bytes -= before - draft.bytes;
    return draft.ops.length > 0;
  }

  private transmitUnsent(): void {
    while (
      this.unsent.length > 0 &&
      this.isOpen &&
      this.sentBytes < WINDOW_BYTES &&
      this.sent.length < WINDOW_BATCHES
    ) {
      const draft = this.unsent.shift()!;
      if (this.prune(draft)) this.transmit(draft);
      else if (draft.urgent) this.link.transmit(0, true);
    }
  }

  private transmit(draft: Draft): void {
    for (const op of draft.ops) op.ticket = this.nextTicket++;
    this.sent.push(draft);
    this.sentBytes += draft.bytes;
    this.unaskedBytes += draft.bytes;
    const ask =
      draft.urgent ||
      this.unaskedBytes >= ASK_AFTER_BYTES ||
      ++this.unaskedBatches >= ASK_AFTER_BATCHES;
    if (ask) this.unaskedBytes = this.unaskedBatches = 0;
    draft.frame = this.link.transmit(this.confirmedSequence + this.sent.length, ask, draft);
    draft.bodies = NO_BYTES;
    draft.lengths = [];
  }
}
