import { OpKind } from "../../wire/schema";
import * as ops from "./forwarded-ops";
import type { Parcel } from "./parcel";

/** An op whose answers a local client or another broker awaits. */
export class PendingOp {
  /** How many of the op's messages have an outcome. */
  done = 0;
  hasEnded = false;
  onEnd: (() => void) | undefined;
  /** Receives a CancelSend, Pull or CancelCall for the op. */
  onFollowUp: ((followUp: Parcel) => void) | undefined;

  constructor(
    readonly op: Parcel,
    private readonly onAnswer: (answer: Parcel) => void,
  ) {}

  answer(answer: Parcel): void {
    if (this.hasEnded) return;
    this.onAnswer(answer);
    if (answer.kind === OpKind.Waiting || answer.kind === OpKind.Refused) {
      this.done = ops.doneAfter(answer);
    }
    if (this.isLast(answer)) this.end();
  }

  /** The first `done` messages have an outcome. */
  accept(done = this.op.lengths.length): void {
    this.answer(ops.waiting(done));
  }

  /** Refuses the next `count` messages, or the rest of the op. */
  refuse(error: unknown, count = this.op.lengths.length - this.done): void {
    if (this.op.kind === OpKind.Request) this.answer(ops.callFailed(error));
    else this.answer(ops.refused({ error, firstIndex: this.done, count }));
  }

  /** No more answers are wanted. */
  end(): void {
    if (this.hasEnded) return;
    this.hasEnded = true;
    this.onEnd?.();
  }

  private isLast(answer: Parcel): boolean {
    const { kind } = answer;
    const count = this.op.lengths.length;
    if (kind === OpKind.Waiting) return count > 0 && this.done >= count;
    if (kind === OpKind.Refused) return this.done >= count;
    return !ops.isReplyPart(answer);
  }
}
