import type { HeadraceError } from "../../api/errors";
import { clockMs } from "../../util/clock";
import * as ops from "../../wire/ops";
import { Outcome, RevokeReason } from "../../wire/schema";
import type { Link } from "../link/link";
import { Operation } from "../link/operation";
import type { Deferred, Outbox } from "../link/outbox";
import { AckDeadlines } from "./ack-deadlines";
import * as endings from "./endings";
import { hasJobControl, type MessageSource, ReceivedMessage } from "./message";
import { OutcomeOp } from "./outcome-op";
import type { PendingAborts } from "./pending-aborts";
import type { Reclaimable, Reclaims } from "./reclaims";

const MAX_ERROR_BYTES = 1024;
/** Only the latest few can be missing from the disk. */
const MAX_SKIPPED_RANGES = 256;

/** Cut between two characters. */
function errorBytes(error: string): Uint8Array {
  const bytes = Buffer.allocUnsafe(Math.min(MAX_ERROR_BYTES, 3 * error.length));
  return bytes.subarray(0, bytes.write(error));
}

/** `bounds` are the first number and the end of each range, in rising order. */
function isWithin(bounds: number[], number: number): boolean {
  let [low, high] = [0, bounds.length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (bounds[middle]! <= number) low = middle + 1;
    else high = middle;
  }
  return low % 2 === 1;
}

interface Settlement extends ops.Settlement {
  readonly error: string;
}

/** What a registration needs of its client. */
export interface RegistrationHost {
  readonly link: Link;
  readonly outbox: Outbox;
  readonly reclaims: Reclaims;
  readonly aborts: PendingAborts;
  readonly warn: (warning: Error) => void;
}

/** What a registration needs of its consumer. */
export interface RegistrationOwner {
  readonly name: string;
  readonly encodedName: Uint8Array;
  readonly acknowledges: boolean;
  readonly ackTimeoutMs: number | undefined;
  /** Other clients may read its channel too, so the channel outlasts a link. */
  readonly isShared: boolean;
  /** The credit to grant now; undefined to leave it. */
  nextCredit(registration: Registration): number | undefined;
  /** Forgets the fetched messages in a range. With `restarts`, they go back to their channel. */
  dropBuffered(registration: Registration, first: number, end: number, restarts: boolean): void;
  attemptEnded(message: ReceivedMessage): void;
}

const CONSUMED = Outcome.Consumed;

/**
 * A subscription's registration at the broker: its id, its counts, its running attempts, and the
 * settlements that are yet to be sent. A restored subscription gets a new registration, and its old
 * one lasts until what that has delivered is settled.
 */
export class Registration implements Deferred, MessageSource, Reclaimable {
  /** The number of the next delivery; once it has retired, of the first that the client gave up. */
  delivered = 0;
  buffered = 0;
  /** How many messages the application has, and has not settled. */
  unsettled = 0;
  granted = 0;
  /** Its channel counts each delivery as a start, so it fetches nothing ahead. */
  isOnDemand = false;
  /** Its Subscribe. */
  op: Operation | undefined;
  /** Set while it has retired and is in use. It is called when it no longer is. */
  onUnused: (() => void) | undefined;

  readonly channel: string;
  readonly link: Link;
  readonly warn: (warning: Error) => void;

  private readonly outbox: Outbox;
  /** The attempts that can end while they run, which those of a synchronous handler cannot. */
  private readonly open: ReceivedMessage[] = [];
  private readonly deadlines: AckDeadlines<ReceivedMessage> | undefined;
  /** Those before the last. Mostly there are none. */
  private earlier: Settlement[] | undefined;
  private last: Settlement | undefined;
  private isDeferred = false;
  private isRetired = false;
  /** A reclaim has made the broker hold messages for it, which it must end once it is unused. */
  private lingersAtBroker = false;
  /** Numbers that the broker took back before it sent them. A crash may undo that. */
  private skipped: [first: number, end: number][] | undefined;

  constructor(
    readonly id: number,
    private readonly owner: RegistrationOwner,
    private readonly host: RegistrationHost,
  ) {
    ({ link: this.link, outbox: this.outbox, warn: this.warn } = host);
    this.channel = owner.name;
    if (owner.ackTimeoutMs === undefined) return;
    this.deadlines = new AckDeadlines(owner.ackTimeoutMs, (message) => this.timeOut(message));
  }

  /** Those that timed out or were given back count too. */
  get settled(): number {
    return this.delivered - this.buffered - this.unsettled;
  }

  get isInUse(): boolean {
    return this.open.length + this.buffered > 0 || (this.owner.acknowledges && this.unsettled > 0);
  }

  /** Whether the broker may keep its deliveries past the end of the link. */
  get isReclaimable(): boolean {
    const { link, owner } = this;
    const isKept = owner.acknowledges ? link.has("jobControl") : link.storesHolders;
    return isKept && owner.isShared && link.transport.remote;
  }

  /** The application has been given a message that it is to settle. */
  handedOver(message: ReceivedMessage): void {
    this.unsettled++;
    this.deadlines?.set(message);
    this.touch();
  }

  /** A batch's messages have one deadline, which runs from now. */
  timeTogether(messages: ReceivedMessage[]): void {
    if (!this.deadlines) return;
    const now = clockMs();
    for (const message of messages) this.deadlines.set(message, 0, now);
  }

  /** The application goes on with a message after the call that gave it. */
  keepOpen(message: ReceivedMessage): void {
    const number = ReceivedMessage.numberOf(message);
    if (this.owner.acknowledges ? number >= 0 : number === ReceivedMessage.NO_ACK)
      ReceivedMessage.addTo(this.open, message);
  }

  /** The handler of a message that needs no settling has ended. */
  forget(message: ReceivedMessage): void {
    ReceivedMessage.removeFrom(this.open, message);
    if (this.onUnused) this.touch();
  }

  /** Handing this message over has settled it. Mostly it just follows the one before. */
  consumed(number: number): void {
    const { last } = this;
    const follows = last?.outcome === CONSUMED && last.firstDelivery + last.count === number;
    if (follows && this.outbox.last === undefined) last.count++;
    else this.settle(number, 1, CONSUMED);
  }

  /** For messages that the application does not settle itself. */
  settle(firstDelivery: number, count: number, outcome: Outcome, waitMs?: number): void {
    this.record(firstDelivery, count, outcome, waitMs, "", false);
  }

  /** The application's outcome, which is sent even if the attempt has ended. */
  acknowledge(message: ReceivedMessage, outcome: Outcome, delayMs?: number, error = ""): void {
    if (!ReceivedMessage.endingOf(message)) this.closeAttempt(message);
    this.record(ReceivedMessage.numberOf(message), 1, outcome, delayMs, error, true);
  }

  /** Is sent at once, since the job may block the event loop before the tick ends. */
  extend(message: ReceivedMessage, timeoutMs: number): void {
    this.deadlines?.set(message, timeoutMs);
    this.record(ReceivedMessage.numberOf(message), 1, Outcome.Extend, timeoutMs, "", true);
    this.outbox.flush();
  }

  /** The broker has taken these back. */
  revoked(first: number, end: number, reason: RevokeReason): void {
    const hasTimedOut = reason === RevokeReason.TimedOut;
    this.owner.dropBuffered(this, first, end, hasTimedOut);
    const ending = hasTimedOut ? endings.timedOut : endings.removed;
    this.endAttempts(ending, (number) => number >= first && number < end);
    if (!this.isRetired && end > this.delivered) this.skipTo(end);
    this.touch();
  }

  /** Ends the attempts that await settling. */
  endAttempts(
    ending: (channel: string) => HeadraceError,
    isEnded: (number: number) => boolean = () => true,
  ): void {
    const ended = this.open.filter((message) => {
      const number = ReceivedMessage.numberOf(message);
      return number >= 0 && isEnded(number);
    });
    if (ended.length === 0) return;
    const reason = ending(this.channel);
    for (const message of ended) this.endAttempt(message, reason);
  }

  /** The client waits no longer for any of its work. Returns whether it has given back a job. */
  cutShort(): boolean {
    const hasJobs = this.owner.acknowledges && this.unsettled > 0;
    if (hasJobs) this.endAtBroker((this.delivered = 0));
    if (this.open.length > 0) {
      const reason = endings.cutShort(this.channel);
      for (const message of [...this.open]) this.endAttempt(message, reason);
    }
    this.deadlines?.rest();
    return hasJobs;
  }

  /** Deliveries before `firstUnseen` that are not settled have failed, and the others go back. */
  endAtBroker(firstUnseen: number): void {
    this.lingersAtBroker = false;
    this.add(
      new Operation(ops.unsubscribe({ subscriptionId: this.id, firstUnseen, linger: false })),
    );
  }

  /** Adds a Settle or an Unsubscribe to the outbox. */
  add(op: Operation, urgent = false, error?: Uint8Array): void {
    this.outbox.add(op, urgent);
    if (error) this.outbox.addMessage(error, 0);
    if (this.isReclaimable) this.host.reclaims.keepUntilStored(this, op, error);
  }

  reclaimOps(): [ops.OutgoingOp, ...ops.OutgoingOp[]] {
    const { encodedName: name, acknowledges: ack, ackTimeoutMs = 0 } = this.owner;
    const reclaim = ops.reclaim({
      subscriptionId: this.id,
      name,
      ack,
      ackTimeoutMs: Math.ceil(ackTimeoutMs),
      firstUnseen: this.delivered,
    });
    const returns = (this.skipped ?? []).map(([first, end]) =>
      ops.settle({
        subscriptionId: this.id,
        firstDelivery: first,
        count: end - first,
        outcome: Outcome.Unseen,
        waitMs: undefined,
      }),
    );
    return [reclaim, ...returns];
  }

  reclaimed(bounds: number[]): void {
    const gaps = [0, ...bounds, Infinity];
    for (let index = 0; index < gaps.length && this.buffered > 0; index += 2)
      this.owner.dropBuffered(this, gaps[index]!, gaps[index + 1]!, false);
    this.endAttempts(endings.notReclaimed, (number) => !isWithin(bounds, number));
    for (const [message, leftMs] of this.deadlines?.extended() ?? [])
      this.settle(ReceivedMessage.numberOf(message), 1, Outcome.Extend, leftMs);
    this.lingersAtBroker = bounds.length > 0;
    this.touch();
  }

  /** The credit may have changed. */
  touch(): void {
    if (this.isDeferred) return;
    this.isDeferred = true;
    this.outbox.defer(this);
  }

  /** It gets no more deliveries. */
  retire(): void {
    this.isRetired = true;
    this.deadlines?.rest();
  }

  flush(): void {
    const { earlier, last } = this;
    this.earlier = this.last = undefined;
    this.isDeferred = false;
    if (earlier) for (const settlement of earlier) this.send(settlement);
    if (last) this.send(last);
    if (this.isRetired && !this.isInUse) this.endRetirement();
    const credit = this.owner.nextCredit(this);
    if (credit === undefined) return;
    this.granted = credit;
    const { id: subscriptionId, isOnDemand: isDemand } = this;
    this.outbox.add(new Operation(ops.credit({ subscriptionId, credit, isDemand })));
  }

  private skipTo(end: number): void {
    this.skipped ??= [];
    if (this.skipped.push([this.delivered, end]) > MAX_SKIPPED_RANGES) this.skipped.shift();
    this.delivered = end;
  }

  private endRetirement(): void {
    this.deadlines?.rest();
    // After a power cut, the broker may hold more than the client knows of.
    if (this.lingersAtBroker) this.endAtBroker(this.delivered);
    this.onUnused?.();
    this.onUnused = undefined;
  }

  private closeAttempt(message: ReceivedMessage): void {
    this.unsettled--;
    ReceivedMessage.removeFrom(this.open, message);
    this.deadlines?.remove(message);
  }

  private endAttempt(message: ReceivedMessage, reason: HeadraceError): void {
    if (this.owner.acknowledges) this.closeAttempt(message);
    else ReceivedMessage.removeFrom(this.open, message);
    ReceivedMessage.end(message, reason, this.host.aborts);
    this.owner.attemptEnded(message);
    this.touch();
  }

  /** A broker that is not told ends the attempt by its own timer. */
  private timeOut(message: ReceivedMessage): void {
    this.endAttempt(message, endings.timedOut(this.channel));
    if (hasJobControl(ReceivedMessage.deliveryOf(message)))
      this.settle(ReceivedMessage.numberOf(message), 1, Outcome.TimedOut);
  }

  /** Consecutive deliveries with one outcome share an op. */
  private record(
    firstDelivery: number,
    count: number,
    outcome: Outcome,
    waitMs: number | undefined,
    error: string,
    isExplicit: boolean,
  ): void {
    const { last, outbox } = this;
    if (outbox.last?.isAffectedBy(this.channel, outcome, isExplicit)) outbox.last = undefined;
    if (
      last?.outcome === outcome &&
      last.firstDelivery + last.count === firstDelivery &&
      last.waitMs === waitMs &&
      last.error === error
    ) {
      last.count += count;
      return;
    }
    this.startSettlement({ subscriptionId: this.id, firstDelivery, count, outcome, waitMs, error });
  }

  private startSettlement(settlement: Settlement): void {
    if (this.last) (this.earlier ??= []).push(this.last);
    this.last = settlement;
    this.touch();
  }

  private send(settlement: Settlement): void {
    const hasError = settlement.error !== "" && this.link.has("jobs");
    const error = hasError ? errorBytes(settlement.error) : undefined;
    const isOutcome = this.owner.acknowledges && settlement.outcome !== Outcome.Extend;
    this.add(new (isOutcome ? OutcomeOp : Operation)(ops.settle(settlement)), false, error);
  }
}
