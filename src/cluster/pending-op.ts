import { OpKind, ReplyMode } from "../wire/schema";
import { failure, type Parcel, parcel } from "./parcel";

/** Whoever awaits the answers to one op: a local client, or another broker. */
export class Asker {
  /** How many of the op's messages have an outcome. */
  done = 0;
  hasEnded = false;
  onEnd: (() => void) | undefined;
  /** Hears a CancelSend, Pull or CancelCall for the op. */
  onFollowUp: ((followUp: Parcel) => void) | undefined;

  constructor(
    readonly op: Parcel,
    private readonly tell: (answer: Parcel) => void,
  ) {}

  answer(answer: Parcel): void {
    if (this.hasEnded) return;
    this.tell(answer);
    if (answer.kind === OpKind.Waiting) this.done = answer.amount;
    if (answer.kind === OpKind.Refused) this.done = answer.amount + answer.extra;
    if (this.isLast(answer)) this.end();
  }

  /** The first `done` messages are dealt with. */
  accept(done = this.op.lengths.length): void {
    this.answer(parcel(OpKind.Waiting, { amount: done }));
  }

  /** Refuses the next `count` messages, or all that is left of the op. */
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
