import { HeadraceError } from "../../api/errors";
import { rejectionForCaller } from "../../util/caller-stack";
import type { OutgoingOp } from "../../wire/ops";
import { NO_BYTES, OpKind, type Outcome } from "../../wire/schema";
import type { OpFields } from "../../wire/write-batch";

/** One op on its way to the broker. This base class is for those whose outcome nobody awaits. */
export class Operation implements OpFields {
  kind: OpKind;
  mode: number;
  name: Uint8Array;
  other: Uint8Array | string;
  id: number;
  count = 0;
  amount: number;
  extra: number;
  number: number;
  ms: number;
  options: Uint8Array | undefined;
  /** Its number on the link; -1 until it was sent. */
  ticket = -1;
  /** Set while it waits for the broker's disk: the end of the messages that do. */
  storingEnd: number | undefined;
  diskWaitMs = 0;

  constructor(op: OutgoingOp) {
    ({ kind: this.kind, mode: this.mode, name: this.name, other: this.other, id: this.id } = op);
    ({ amount: this.amount, extra: this.extra, number: this.number, ms: this.ms } = op);
    this.options = op.options;
  }

  get wasSent(): boolean {
    return this.ticket >= 0;
  }

  /** Whether something is lost if it never arrives. The end of a link does the others' work. */
  get mustBeDelivered(): boolean {
    return this.kind === OpKind.Reply || this.kind === OpKind.Settle;
  }

  /** Whether the broker may hold it until its channel has room. */
  get mayBlock(): boolean {
    return false;
  }

  /** Whether its caller has stopped wanting it. */
  get isAborted(): boolean {
    return false;
  }

  /** Whether a message that joined it would overtake this settlement, and anyone could tell. */
  isAffectedBy(_channel: string, _outcome: Outcome, _isExplicit: boolean): boolean {
    return false;
  }

  /** Makes sure that an op which was not sent never takes effect. */
  withdraw(): void {
    if (!this.wasSent) this.kind = OpKind.Skip;
  }

  /** The broker has applied it. Any refusal or result came first. */
  confirmed(): void {}
  refused(_error: HeadraceError, _first: number, _count: number): void {}
  /** The first `done` of its messages are queued or refused. Returns whether others still wait. */
  progressed(_done: number): boolean {
    return false;
  }
  answered(_report: Uint8Array): void {}
  /** These of its messages were not queued, since their keys are in use. */
  duplicated(_first: number, _count: number): void {}
  /** Its batch takes no more. Only an op with keys has this, and the bodies are only lent. */
  sealed?(lengths: number[], bodies: Uint8Array): void;
  /** Ops that stand for it at a broker that takes one key in each. */
  withOneKeyEach(): Operation[] {
    return [this];
  }
  /** No answer came in time, or the client closed. One that was sent may yet take effect. */
  abandoned(_error: HeadraceError): void {}
  /** The disk took too long. Returns whether some of its messages still wait for room. */
  storingAbandoned(error: HeadraceError): boolean {
    this.abandoned(error);
    return false;
  }
  /** It was sent, and the link ended. */
  lost(error: HeadraceError): void {
    this.abandoned(error);
  }
  /** It was not sent, and the link that it was made for ended. */
  outlivedLink(_error: HeadraceError): void {
    // These refer to the old link's numbers.
    if (this.kind === OpKind.CancelSend || this.kind === OpKind.Noted) this.withdraw();
  }
}

/** An op with a promise, which gives the broker's report if it sends one. */
export class AwaitedOperation extends Operation {
  readonly outcome: Promise<Uint8Array>;
  private isAbandoned = false;
  private isWaiting = false;
  private resolve: ((outcome: Uint8Array | Promise<never>) => void) | undefined;

  constructor(op: OutgoingOp) {
    super(op);
    this.outcome = new Promise((resolve) => (this.resolve = resolve));
  }

  override get mustBeDelivered(): boolean {
    return !this.isAbandoned;
  }

  override confirmed(): void {
    if (!this.isWaiting) this.end(NO_BYTES);
  }

  /** The broker has deferred its answer. */
  override progressed(): boolean {
    return (this.isWaiting = true);
  }

  override answered(report: Uint8Array): void {
    this.end(report);
  }

  override refused(error: HeadraceError): void {
    this.end(error);
  }

  override abandoned(error: HeadraceError): void {
    this.isAbandoned = true;
    this.withdraw();
    this.end(error);
  }

  private end(outcome: Uint8Array | HeadraceError): void {
    this.resolve?.(outcome instanceof HeadraceError ? rejectionForCaller(outcome) : outcome);
    this.resolve = undefined;
  }
}
