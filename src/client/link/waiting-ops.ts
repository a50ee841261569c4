import { HeadraceError } from "../../api/errors";
import { DiskWaits } from "./disk-waits";
import type { Link } from "./link";
import type { Operation } from "./operation";

export function outcomeUnknown(cause: string): HeadraceError {
  return new HeadraceError(
    "OUTCOME_UNKNOWN",
    `${cause}. This had left, and may have taken effect: retry only what is safe to repeat.`,
  );
}

/** The ops that the broker has applied, and is yet to answer in full. */
export class WaitingOps {
  private readonly byTicket = new Map<number, Operation>();
  private readonly diskWaits: DiskWaits;

  constructor(
    private readonly link: Link,
    private readonly timeoutMs: number,
  ) {
    this.diskWaits = new DiskWaits(timeoutMs);
  }

  get isEmpty(): boolean {
    return this.byTicket.size === 0;
  }

  values(): Iterable<Operation> {
    return this.byTicket.values();
  }

  find(ticket: number): Operation | undefined {
    return this.byTicket.get(ticket);
  }

  /** The broker has queued or refused the first `done` messages of a send. */
  progress(op: Operation, done: number, storingEnd?: number): void {
    if (storingEnd === undefined) this.diskWaits.answered(op, done);
    // The broker's own clients hold back their peers by waiting, and have nobody to tell.
    else if (!this.link.internal || op.count === 0) this.diskWaits.began(op, storingEnd);
    if (op.progressed(done)) this.byTicket.set(op.ticket, op);
    else this.byTicket.delete(op.ticket);
  }

  answer(op: Operation, report: Uint8Array): void {
    this.diskWaits.answered(op, op.count);
    op.answered(report);
    this.byTicket.delete(op.ticket);
  }

  refuse(op: Operation, error: HeadraceError, first: number, count: number): void {
    op.refused(error, first, count);
    this.answeredUpTo(op, first + count);
  }

  duplicate(op: Operation, first: number, count: number): void {
    op.duplicated(first, count);
    this.answeredUpTo(op, first + count);
  }

  /** No answer will come for these ops, nor for those that were sent and are `unconfirmed`. */
  linkEnded(unconfirmed: Operation[], error: HeadraceError): void {
    for (const op of [...this.takeAll(), ...unconfirmed]) {
      this.diskWaits.end(op);
      op.lost(error);
    }
  }

  /** Gives up on all of them, and returns them. */
  abandon(cause: string): Operation[] {
    if (this.isEmpty) return [];
    const error = outcomeUnknown(cause);
    const ops = this.takeAll();
    for (const op of ops) op.abandoned(error);
    return ops;
  }

  /** Gives up on those that have waited too long for the broker's disk. */
  tick(elapsedMs: number): void {
    let timedOut: HeadraceError | undefined;
    for (const op of this.diskWaits.tick(elapsedMs, this.values())) {
      const disk = `the disk of the broker at ${this.link.transport.name}`;
      const error = op.isAborted
        ? outcomeUnknown(`The call was aborted while it waited for ${disk}`)
        : (timedOut ??= outcomeUnknown(`No answer came from ${disk} for ${this.timeoutMs} ms`));
      if (!op.storingAbandoned(error)) this.byTicket.delete(op.ticket);
      this.diskWaits.end(op);
    }
  }

  private answeredUpTo(op: Operation, end: number): void {
    this.diskWaits.answered(op, end);
    if (end === op.count) this.byTicket.delete(op.ticket);
  }

  private takeAll(): Operation[] {
    const ops = [...this.values()];
    this.byTicket.clear();
    return ops;
  }
}
