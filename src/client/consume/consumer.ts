import type { SubscribeOptions } from "../../api/client";
import { closedError, HeadraceError } from "../../api/errors";
import type { Failure } from "../../api/jobs";
import { rejectionForCaller } from "../../util/caller-stack";
import { clockMs } from "../../util/clock";
import { watchSignal } from "../../util/deadline";
import { encodeName, encodePattern, quote } from "../../util/names";
import { clearTimeout, MAX_TIMER_MS, setTimeout } from "../../util/timers";
import type { BodyFormat } from "../../wire/body-column";
import * as ops from "../../wire/ops";
import type { PackedKeys } from "../../wire/packed-keys";
import type { IncomingBatch, IncomingOp } from "../../wire/read-batch";
import { OpKind, PrefetchMode, RevokeReason } from "../../wire/schema";
import type { Operation } from "../link/operation";
import type { RefusedRestorations } from "../link/refused-restorations";
import { BufferTimeouts } from "./buffer-timeouts";
import { Credit } from "./credit";
import { DeliveryClock } from "./delivery-clock";
import * as endings from "./endings";
import { Inbox } from "./inbox";
import type { ReceivedMessage } from "./message";
import { Prefetch } from "./prefetch";
import { Registration, type RegistrationHost, type RegistrationOwner } from "./registration";
import type { RunningHandlers } from "./running-handlers";
import type { Schedulable, Scheduler } from "./scheduler";
import { SubscriptionOp } from "./subscription-op";

/** A limited channel counts a start at its delivery, so one that is later than this goes back. */
const MAX_LATE_MS = 100;

/** What a consumer needs of its client. */
export interface ConsumerHost extends RegistrationHost {
  readonly consumers: { add(consumer: Consumer): number; retire(registration: Registration): void };
  readonly scheduler: Scheduler;
  readonly handlers: RunningHandlers;
  readonly refusedRestorations: RefusedRestorations;
  readonly bodyFormat: BodyFormat;
  readonly closeWasCalled: boolean;
  perform(op: ops.OutgoingOp): Promise<Uint8Array>;
  /** Fetched messages may not have gone back to their channel. */
  lostFetched(channel: string, count: number): void;
}

/** One subscription: registering, credit and unsubscribing. A subclass hands the messages over. */
export abstract class Consumer implements Schedulable, RegistrationOwner {
  /** Settles when the broker first accepts or refuses it. */
  readonly registered: Promise<void>;
  registration!: Registration;
  /** Of the dead letters that are delivered next. */
  nextFailure: Failure | undefined;
  nextKeys: PackedKeys | undefined;
  isScheduled = false;
  /** Whether the registry lists it among those that may hold messages. */
  isHolding = false;
  readonly encodedName: Uint8Array;
  readonly acknowledges: boolean;
  readonly ackTimeoutMs: number | undefined;
  readonly isShared: boolean;
  protected readonly clock = new DeliveryClock();
  protected readonly inbox: Inbox;
  protected readonly prefetch: Prefetch;
  protected stopped = false;

  private readonly bufferTimeouts: BufferTimeouts | undefined;
  private readonly credit: Credit;
  private settleRegistered: ((error?: unknown) => void) | undefined;
  private unsubscribing: Promise<void> | undefined;
  private ignoreSignal: (() => void) | undefined;
  /** Registrations that ended with a give-back or a link, and may still hold unacknowledged messages. */
  private retired: Registration[] = [];
  private hasYielded = false;
  /** Late messages have gone back, and none has started since. */
  private hasReturnedLate = false;
  private endsAt: number;
  private hasLapsed = false;
  /** After a second registration, whose TTL at the broker started afresh. */
  private lapseTimer: NodeJS.Timeout | undefined;

  constructor(
    protected readonly host: ConsumerHost,
    private readonly kind: ops.SubscribeKind,
    readonly name: string,
    protected readonly options: SubscribeOptions,
    /** The most messages that the application is given at a time. */
    protected readonly batchSize = 1,
    /** How long the first of a batch may wait for the others. */
    protected readonly waitMs = 0,
  ) {
    this.encodedName = kind === OpKind.SubscribeGroup ? encodePattern(name) : encodeName(name);
    this.acknowledges = options.ack === true;
    this.ackTimeoutMs = options.ackTimeoutMs;
    this.isShared = kind === OpKind.Subscribe && !name.includes("!");
    this.inbox = new Inbox(this.settlesLater, host.bodyFormat, host.warn);
    if (options.ackTimeoutMs !== undefined) {
      this.bufferTimeouts = new BufferTimeouts(options.ackTimeoutMs, this.inbox, host, () =>
        this.returnStalledPrefetch(),
      );
    }
    // A job that blocks the event loop would let the buffer time out.
    this.prefetch = new Prefetch(options.prefetch ?? (options.ackTimeoutMs ? 0 : undefined));
    this.credit = new Credit(options, this.prefetch, batchSize);
    this.endsAt = clockMs() + (options.ttlMs ?? Infinity);
    this.registered = new Promise((resolve, reject) => {
      this.settleRegistered = (error) => {
        this.settleRegistered = undefined;
        if (Object.is(error, undefined)) resolve();
        else if (error instanceof HeadraceError && !options.signal?.aborted)
          resolve(rejectionForCaller(error));
        else reject(error);
      };
    });
  }

  /** How many messages the application could take right now. */
  protected abstract get demand(): number;
  /** With this many awaiting their `ack`, one of them is surely in the buffer. 0 if none can tell. */
  protected abstract readonly busyAt: number;
  /** Hands over what `take` gives, for as long as there is demand. The clock is exact before and after. */
  protected abstract dispatch(): void;
  /** Nothing more will come. There is an error unless the end was asked for. */
  protected abstract ended(error: unknown): void;
  /** Whether the application is still at work on messages that it may settle. */
  protected abstract get isBusy(): boolean;

  get hasBuffered(): boolean {
    return this.inbox.head !== undefined;
  }

  start(): void {
    const { signal } = this.options;
    signal?.throwIfAborted();
    this.host.outbox.requireRoom(0);
    this.ignoreSignal = signal && watchSignal(signal, this.onAbort);
    this.register();
  }

  /** The link has ended. Without `ack`, fetched messages may now exist only here, and so are kept. */
  giveUpFetched(): void {
    if (this.settlesLater) this.inbox.giveUp();
  }

  /** There is a new link. */
  restore(): void {
    if (!this.stopped && this.registration.op?.wasSent) this.registerAgain();
  }

  deliver(batch: IncomingBatch, op: IncomingOp): void {
    if (this.stopped) return;
    const { group, lane, priority, key, firstDelivery, attempt, expiresAt } = ops.readDeliver(op);
    const { registration, host } = this;
    const delivery = {
      registration,
      group,
      lane,
      priority,
      key: this.nextKeys ?? key,
      deliveries: attempt,
      expiresAt,
      sentAt: batch.sentAt(op),
      arrival: host.link.arrival,
      failure: this.nextFailure,
    };
    this.nextFailure = this.nextKeys = undefined;
    if (lane !== undefined) this.prefetch.expectLanes();
    this.inbox.push(delivery, firstDelivery, batch.bodies, op.first, op.count);
    this.bufferTimeouts?.watch();
    host.scheduler.add(this);
  }

  wake(now: number): number {
    if (this.hasYielded) this.returnExcessPrefetch(now);
    this.hasYielded = false;
    this.clock.set(now);
    this.dispatch();
    // A batch that starts before it is full leaves credit that the broker may have used already.
    const hasTooMuch = this.registration.isOnDemand && this.hasBuffered && this.demand === 0;
    if (hasTooMuch && this.canReturnPrefetch) this.returnPrefetch();
    return this.clock.now;
  }

  /** The client has ended: running work has nobody to answer to. */
  abort(): void {}

  attemptEnded(_message: ReceivedMessage): void {}

  /** Stops waiting for work that has nothing left to settle, if its end may never be seen. */
  forgetSettledWork(): void {}

  /** Handles a Pull or CancelCall, which only responders get. */
  handleCallControl(_op: IncomingOp): void {}

  dropBuffered(registration: Registration, first: number, end: number, restarts: boolean): void {
    this.inbox.drop(registration, first, end, restarts);
  }

  /** A purge also takes what the client has kept from a broker that has since forgotten it. */
  purged(): void {
    for (const registration of this.retired)
      if (registration.buffered > 0) registration.revoked(0, Infinity, RevokeReason.Removed);
  }

  dropExpired(now: number): void {
    this.inbox.dropExpired(now);
  }

  returnExcessPrefetch(now: number): void {
    // It makes way for other subscribers, or for an urgent message.
    if (!(this.isShared || this.prefetch.isBrief) || !this.canReturnPrefetch) return;
    const { delivered, buffered } = this.registration;
    const ahead = this.isGathering ? 0 : buffered;
    if (this.prefetch.review(now, delivered - buffered, ahead)) this.returnPrefetch();
  }

  /** The broker asks for this because of its channel's limits, priorities or pause. */
  limitPrefetch(mode: PrefetchMode): void {
    const { registration } = this;
    if (mode === PrefetchMode.OnDemand) {
      registration.isOnDemand = true;
      // The broker has passed over its credit so far.
      registration.granted = 0;
      return registration.touch();
    }
    const hasTooMuch = mode === PrefetchMode.Brief ? this.prefetch.keepBrief() : this.hasBuffered;
    if (hasTooMuch && this.canReturnPrefetch) this.returnPrefetch();
  }

  nextCredit(touched: Registration): number | undefined {
    if (this.stopped) {
      // During `close`, a loop's body may go on to send after its `ack`.
      if (!this.host.closeWasCalled) this.forgetSettledWork();
      return undefined;
    }
    if (touched !== this.registration) {
      this.registration.touch();
      return undefined;
    }
    const target = this.creditTarget();
    return this.credit.isWorthSending(touched, this.demand, target) ? target : undefined;
  }

  async renew(): Promise<void> {
    if (!this.stopped) {
      this.endsAt = clockMs() + (this.options.ttlMs ?? Infinity);
      clearTimeout(this.lapseTimer);
      await this.host.perform(ops.renew({ subscriptionId: this.registration.id }));
      // The broker may have ended it before the renewal arrived.
      if (!this.hasLapsed) return;
    }
    throw new HeadraceError("CLOSED", `The subscription to ${quote(this.name)} has ended.`);
  }

  /** The broker has ended it, at its TTL. */
  lapsed(): void {
    this.hasLapsed = true;
    void this.stop();
  }

  /** Never rejects: without a broker, the subscription ends with its link. */
  stop(error?: unknown): Promise<void> {
    if (this.unsubscribing) return this.unsubscribing;
    this.stopped = true;
    this.ignoreSignal?.();
    this.host.refusedRestorations.forget(this);
    clearTimeout(this.lapseTimer);
    this.settleRegistered?.(error ?? closedError());
    const linger = this.isBusy;
    if (!linger) this.failUnsettled(this.retired);
    this.unsubscribing = this.unsubscribe(linger);
    this.bufferTimeouts?.stop();
    if (!linger) {
      this.registration.endAttempts(endings.leftUnsettled);
      this.deregister();
    }
    this.ended(error);
    return this.unsubscribing;
  }

  /** Whether what it has buffered waits for more messages, and not for the application. */
  protected get isGathering(): boolean {
    return false;
  }

  protected get hasUnsettled(): boolean {
    return this.registration.unsettled > 0 || this.retired.some((old) => old.unsettled > 0);
  }

  /** The work that outlived the subscription is over. What it left unsettled has failed. */
  protected stopLingering(): void {
    this.failUnsettled([...this.retired, this.registration]);
    this.deregister();
  }

  protected take(): ReceivedMessage | undefined {
    const { clock } = this;
    // Before any new credit goes out, or what has timed out unseen would come back as a retry.
    if (this.bufferTimeouts && this.hasBuffered) {
      this.credit.isStalled = false;
      this.bufferTimeouts.beforeTaking();
    }
    const { isExact } = clock;
    return isExact && !this.mayTakeNow() ? undefined : this.inbox.take(clock, isExact);
  }

  protected wakeSoon(): void {
    this.hasYielded = true;
    this.host.scheduler.add(this);
  }

  private get settlesLater(): boolean {
    return this.options.ack === true || this.kind === OpKind.Respond;
  }

  protected get holdsEarlierMessages(): boolean {
    const { head } = this.inbox;
    return head !== undefined && head.delivery.registration !== this.registration;
  }

  /** An earlier link's messages may have nowhere to go back to. */
  private get canReturnPrefetch(): boolean {
    return !this.stopped && this.host.link.connected && !this.holdsEarlierMessages;
  }

  private readonly onAbort = (): void => {
    void this.stop(this.settleRegistered && this.options.signal?.reason);
  };

  private failUnsettled(registrations: Registration[]): void {
    for (const registration of registrations) {
      if (!this.acknowledges || registration.unsettled === 0) continue;
      registration.endAtBroker(registration.delivered);
      registration.endAttempts(endings.leftUnsettled);
    }
  }

  private deregister(): void {
    this.host.consumers.retire(this.registration);
  }

  /** Subscribes afresh, which returns the buffer to the channel for others to take. */
  private returnPrefetch(): void {
    void this.unsubscribe(this.settlesLater);
    this.registerAgain();
  }

  private mayTakeNow(): boolean {
    if (this.clock.now < this.host.scheduler.endsAt)
      return !(this.registration.isOnDemand && this.returnIfLate());
    if (this.hasBuffered) this.wakeSoon();
    return false;
  }

  /** What came while the event loop was blocked would all start together, past the channel's rate. */
  private returnIfLate(): boolean {
    const { head } = this.inbox;
    if (!head) return false;
    const isLate = head.delivery.arrival.seemsOlderThan(this.waitMs + MAX_LATE_MS, this.clock.now);
    // Never twice in a row, so that a process which is always late still gets its work done.
    this.hasReturnedLate = isLate && !this.hasReturnedLate && this.canReturnPrefetch;
    if (this.hasReturnedLate) this.returnPrefetch();
    return this.hasReturnedLate;
  }

  /** A subscriber whose work hangs must not keep the jobs behind it from the others. */
  private returnStalledPrefetch(): void {
    if (!this.isShared || !this.host.link.connected || this.hasUnsettled || this.demand > 0) return;
    this.credit.isStalled = true;
    this.returnPrefetch();
  }

  private registerAgain(): void {
    this.deregister();
    this.retired = [...this.retired, this.registration].filter((old) => old.isInUse);
    this.register();
    // The broker is given the whole TTL, since that is what `renew` restarts.
    const leftMs = Math.max(0, this.endsAt - clockMs());
    clearTimeout(this.lapseTimer);
    if (leftMs <= MAX_TIMER_MS) this.lapseTimer = setTimeout(() => void this.stop(), leftMs);
  }

  private register(): void {
    const { outbox, consumers } = this.host;
    const registration = new Registration(consumers.add(this), this, this.host);
    this.registration = registration;
    registration.granted = this.creditTarget();
    const op = new SubscriptionOp(
      ops.subscribe({
        kind: this.kind,
        subscriptionId: registration.id,
        name: this.encodedName,
        ack: this.acknowledges,
        credit: registration.granted,
        ackTimeoutMs: Math.ceil(this.options.ackTimeoutMs ?? 0),
        ttlMs: Math.ceil(this.options.ttlMs ?? Infinity),
        busyAt: this.settlesLater ? this.busyAt : this.batchSize,
      }),
    );
    op.report = (error, linkEnded) => this.onRegistration(op, error, linkEnded);
    registration.op = op;
    outbox.add(op, true);
  }

  private onRegistration(op: Operation, error?: HeadraceError, linkEnded?: boolean): void {
    if (!error) {
      this.host.refusedRestorations.forget(this);
      this.settleRegistered?.();
    } else if (this.settleRegistered && !linkEnded) {
      op.withdraw();
      void this.stop(error);
    } else if (error.code !== "TIMEOUT" && error.code !== "OUTCOME_UNKNOWN" && !this.stopped) {
      this.onRestorationRefused(error);
    }
  }

  private onRestorationRefused(cause: HeadraceError): void {
    const subject = `The subscription to ${quote(this.name)}`;
    if (cause.code === "BROKER_FULL")
      return this.host.refusedRestorations.retryLater(this, subject, cause, () =>
        this.registerAgain(),
      );
    const message = `${subject} was not restored. ${cause.message}`;
    const failure = new HeadraceError(cause.code, message, { cause });
    void this.stop(failure);
    this.host.warn(failure);
  }

  private creditTarget(): number {
    // An earlier link's messages come first, or every restart would add to the buffer.
    if (this.holdsEarlierMessages) return 0;
    return this.credit.target(this.registration, this.demand, this.retired);
  }

  private unsubscribe(linger: boolean): Promise<void> {
    const { registration, host } = this;
    const fetched = registration.buffered;
    const runs = this.inbox.giveUp();
    const firstUnseen = registration.delivered;
    registration.retire();
    for (const old of this.retired) old.touch();
    const stranded = runs.reduce((sum, run) => sum + run.end - run.index, 0) - fetched;
    if (stranded > 0) host.lostFetched(this.name, stranded);

    const op = new SubscriptionOp(
      ops.unsubscribe({ subscriptionId: registration.id, firstUnseen, linger }),
    );
    op.atRisk = this.settlesLater || this.kind === OpKind.SubscribeGroup ? 0 : fetched;
    return new Promise((resolve) => {
      op.report = (error) => {
        if (error && op.atRisk > 0) host.lostFetched(this.name, op.atRisk);
        op.atRisk = 0;
        resolve();
      };
      registration.add(op, true);
      if (!host.link.connected) resolve();
    });
  }
}
