import type { HeadraceError } from "../../api/errors";
import type { SendResult } from "../../api/jobs";
import { rejectionForCaller } from "../../util/caller-stack";
import { OpKind, Outcome } from "../../wire/schema";
import { Operation } from "../link/operation";
import type { Destination } from "./destination";
import type { SendTerms } from "./send-terms";

/** A stack costs microseconds, so sends that fail together share an error past this many. */
const MAX_OWN_STACKS = 16;

/** Settles one send's promise: with its result, if any, or with a promise that rejects. */
export type Settle = (outcome?: SendResult | Promise<never>) => void;

export const QUEUED: SendResult = Object.freeze({ duplicate: false });

export interface SendListener {
  began(run: SendRun): void;
  waits(run: SendRun): void;
  /** `count` of its messages were refused or, if `lost`, given up on. */
  failed(run: SendRun, error: HeadraceError, count: number, lost: boolean): void;
  ended(run: SendRun): void;
}

/** Consecutive messages that share a destination and options, and so one op. */
export class SendRun extends Operation {
  /** One for each message; undefined for posts. */
  readonly settlers: Settle[] | undefined;
  bytes = 0;
  /** Its place in its batch, if other posts may join it. */
  index = -1;
  /** Its destination counts it among those of its lane that wait for room. */
  blocksLane = false;
  isWaiting = false;
  /** For how long some of its messages have waited for room. */
  blockedMs = 0;
  /** How many of its messages have an outcome. */
  protected done = 0;
  protected hasEnded = false;
  private wasCancelRequested = false;
  /** What its sends resolve to. */
  protected result: SendResult | undefined;

  constructor(
    readonly terms: SendTerms,
    readonly destination: Destination<SendRun>,
    readonly listener: SendListener,
  ) {
    super(terms.opFor(destination.encoded));
    this.settlers = terms.isAwaited ? [] : undefined;
    listener.began(this);
  }

  /** Whether a message that is sent in this way can join it. */
  takes(name: string, terms: SendTerms): boolean {
    return this.destination.name === name && this.terms.equals(terms);
  }

  /** A message of this cost in the outbox has joined it. */
  charge(bytes: number): void {
    this.bytes += bytes;
    this.destination.bytes += bytes;
  }

  override get mustBeDelivered(): boolean {
    return !this.hasEnded;
  }

  override get mayBlock(): boolean {
    return this.terms.waitsForRoom && this.kind !== OpKind.GroupSend;
  }

  /** Whether the broker holds some of its messages for lack of room. */
  get isBlocked(): boolean {
    return this.isWaiting && this.mayBlock && this.storingEnd !== this.count;
  }

  override get isAborted(): boolean {
    return this.wasCancelRequested;
  }

  /** Any channel may be a group's member, or the one that a failed message moves to. */
  override isAffectedBy(channel: string, outcome: Outcome, isExplicit: boolean): boolean {
    if (this.kind === OpKind.GroupSend) return isExplicit;
    return outcome !== Outcome.Consumed || channel === this.destination.name;
  }

  override confirmed(): void {
    if (!this.isWaiting) this.acceptUpTo(this.count);
  }

  override progressed(done: number): boolean {
    this.acceptUpTo(done);
    if (this.hasEnded) return false;
    if (!this.isWaiting) {
      this.isWaiting = true;
      this.listener.waits(this);
    }
    return true;
  }

  override refused(error: HeadraceError, first: number, count: number): void {
    this.acceptUpTo(first);
    this.failUpTo(first + count, error, false);
  }

  override abandoned(error: HeadraceError): void {
    this.withdraw();
    this.failUpTo(this.count, error, true);
  }

  override storingAbandoned(error: HeadraceError): boolean {
    this.failUpTo(this.storingEnd!, error, true);
    return !this.hasEnded;
  }

  /** Its sender has aborted, and the broker is to decide. */
  cancelRequested(): void {
    this.wasCancelRequested = true;
  }

  /** Withdraws a run that was not sent, for a sender who has settled its promise already. */
  cancel(): void {
    this.withdraw();
    this.advance(this.count);
  }

  protected acceptUpTo(end: number, result = this.result): void {
    if (this.settlers)
      for (let index = this.done; index < end; index++) this.settlers[index]!(result);
    this.advance(end);
  }

  private failUpTo(end: number, error: HeadraceError, lost: boolean): void {
    if (end <= this.done) return;
    if (this.settlers) {
      let rejection: Promise<never> | undefined;
      for (let index = this.done; index < end; index++) {
        if (index - this.done < MAX_OWN_STACKS) rejection = rejectionForCaller(error);
        this.settlers[index]!(rejection);
      }
    }
    this.listener.failed(this, error, end - this.done, lost);
    this.advance(end);
  }

  private advance(end: number): void {
    this.done = Math.max(this.done, end);
    if (this.hasEnded || this.done < this.count) return;
    this.hasEnded = true;
    this.listener.ended(this);
  }
}
