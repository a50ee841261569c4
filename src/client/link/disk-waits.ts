import type { Operation } from "./operation";

/** Times the ops that the broker has deferred until its disk is done with them. */
export class DiskWaits {
  /** The op that had waited longest at the last tick. */
  private oldest: Operation | undefined;
  /** Since the disk last answered the oldest op. Answers to later ones must not keep it waiting. */
  private stalledMs = 0;

  constructor(private readonly timeoutMs: number) {}

  /** The op waits for the disk, with its messages up to `end` if it has any. */
  began(op: Operation, end: number): void {
    op.storingEnd = end;
  }

  /** The first `done` of its messages have an outcome. */
  answered(op: Operation, done: number): void {
    if (op === this.oldest) this.stalledMs = 0;
    if (op.storingEnd !== undefined && done >= op.storingEnd) this.end(op);
  }

  /** Returns the ops that have waited too long. A long queue that moves is no timeout. */
  tick(elapsedMs: number, deferred: Iterable<Operation>): Operation[] {
    const overdue: Operation[] = [];
    this.oldest = undefined;
    for (const op of deferred) {
      if (op.storingEnd === undefined) continue;
      // A whole tick lets a healthy disk give an aborted call its true outcome.
      const isOverdue = op.isAborted
        ? op.diskWaitMs > 0
        : Math.min(op.diskWaitMs, this.stalledMs) >= this.timeoutMs;
      op.diskWaitMs += elapsedMs;
      if (isOverdue) overdue.push(op);
      else if (op.diskWaitMs > (this.oldest?.diskWaitMs ?? 0)) this.oldest = op;
    }
    this.stalledMs += elapsedMs;
    return overdue;
  }

  end(op: Operation): void {
    op.storingEnd = undefined;
    op.diskWaitMs = 0;
  }
}
