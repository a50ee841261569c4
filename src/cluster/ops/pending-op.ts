import { OpKind, ReplyMode } from "../../wire/schema";
import { failure, type Parcel, parcel } from "./parcel";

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
    if (answer.kind === OpKind.Waiting) this.done = answer.amount;
    if (answer.kind === OpKind.Refused) this.done = answer.amount + answer.extra;
    if (this.isLast(answer)) this.end();
  }

  /** The first `done` messages have an outcome. */
  accept(done = this.op.lengths.length): void {
    this.answer(parcel(OpKind.Waiting, { amount: done }));
  }

  /** Refuses the next `count` messages, or the rest of the op. */
  refuse(error: unknown, count = this.op.lengths.length - this.done): void {
    if (this.op.kind === OpKind.Request) this.answer(failure(OpKind.CallFailed, error));
    else this.answer(failure(OpKind.Refused, error, { amount: this.done, extra: count }));
  }

  /** No more answers are wanted. */
  end(): void {
    if (this.hasEnded) return;
    this.hasEnded = true;
    this.onEnd?.();
  }

  private isLast({ kind, mode }: Parcel): boolean {
    const count = this.op.lengths.length;
    if (kind === OpKind.Waiting) return count > 0 && this.done >= count;
    if (kind === OpKind.Refused) return this.done >= count;
    return kind !== OpKind.Reply || mode !== (ReplyMode.Part as number);
  }
}
