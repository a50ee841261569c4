import type { ClientEvents } from "../api/client";
import { closedError, HeadraceError } from "../api/errors";
import type { Transport } from "../transport/transport";
import { rejectionForCaller } from "../util/caller-stack";
import { startTimeout } from "../util/deadline";
import { clearInterval, setInterval } from "../util/timers";
import type { BodyFormat } from "../wire/body-column";
import * as ops from "../wire/ops";
import { errorFrom, type IncomingBatch, type IncomingOp } from "../wire/read-batch";
import { OpKind } from "../wire/schema";
import type { ConsumerHost } from "./consume/consumer";
import { notReclaimed } from "./consume/endings";
import { lostOutcomesWarning } from "./consume/outcome-op";
import { PendingAborts } from "./consume/pending-aborts";
import { Reclaims } from "./consume/reclaims";
import { ConsumerRegistry, tooLateWarning } from "./consume/registry";
import { RunningHandlers } from "./consume/running-handlers";
import { Scheduler } from "./consume/scheduler";
import { Link, type LinkListener } from "./link/link";
import { AwaitedOperation, Operation } from "./link/operation";
import { Outbox } from "./link/outbox";
import { RefusedRestorations } from "./link/refused-restorations";
import { Losses } from "./losses";
import { Memberships } from "./memberships";
import { Calls } from "./request/calls";
import { Sender } from "./send/sender";

const MAX_TICK_MS = 250;
/** How long past its deadline `close` waits for the broker to take back the jobs that it cut short. */
const GIVE_BACK_MS = 100;

type Emit = <Event extends keyof ClientEvents>(event: Event, ...args: ClientEvents[Event]) => void;

export interface SessionOptions {
  timeoutMs: number;
  /** The broker's own client, which it does not count. */
  internal?: boolean;
  /** Default "bigint". Extensions pass bodies on, and take them "encoded". */
  bodyFormat?: BodyFormat;
}

/** The parts of one client, wired together: it opens the link, and routes what comes over it. */
export class Session implements LinkListener, ConsumerHost {
  readonly link: Link;
  readonly outbox: Outbox;
  readonly sender: Sender;
  readonly calls: Calls;
  readonly reclaims: Reclaims;
  readonly aborts = new PendingAborts();
  readonly bodyFormat: BodyFormat;
  readonly scheduler = new Scheduler();
  readonly consumers = new ConsumerRegistry(this.scheduler);
  readonly handlers = new RunningHandlers();
  readonly refusedRestorations = new RefusedRestorations((warning) => this.warn(warning));
  /** Resolves when it has closed, for whatever reason. */
  readonly closed: Promise<void>;
  /** From here on a loss is reported by `close`, and not as a warning. */
  closeWasCalled = false;
  /** The cluster bridge sees each op first, and returns true for those that are its own. */
  intercept: ((batch: IncomingBatch, op: IncomingOp) => boolean) | undefined;

  /** While "finishing", intake has stopped but running handlers may still send. */
  private state: "opening" | "open" | "finishing" | "closing" | "closed" = "opening";
  private sentClose = false;
  /** Set when `close` reaches its deadline. */
  private cutShort: { cause: string; handlers: number } | undefined;
  private readonly losses: Losses;
  readonly memberships: Memberships;
  private readonly timeoutMs: number;
  private ticker: NodeJS.Timeout | undefined;
  private opened: ((error?: HeadraceError) => void) | undefined;
  private resolveClosed!: () => void;
  private lastFailure: HeadraceError | undefined;

  constructor(
    transport: Transport,
    { timeoutMs, internal = false, bodyFormat = "bigint" }: SessionOptions,
    private readonly emit: Emit,
  ) {
    this.timeoutMs = timeoutMs;
    this.bodyFormat = bodyFormat;
    this.link = new Link(transport, this, internal, timeoutMs);
    this.outbox = new Outbox(this.link, timeoutMs);
    this.reclaims = new Reclaims(this.outbox);
    this.sender = new Sender(this.link, this.outbox, timeoutMs, (loss) => {
      if (!this.closeWasCalled) this.warn(loss);
    });
    this.losses = new Losses(this.sender);
    this.calls = new Calls(this.outbox, timeoutMs, bodyFormat);
    this.memberships = new Memberships(this.outbox, this.link, this.refusedRestorations, this.warn);
    this.closed = new Promise((resolve) => (this.resolveClosed = resolve));
  }

  readonly warn = (warning: Error): void => this.emit("warning", warning);

  /** Tries until the timeout, so that a client may start just before its broker. */
  open(): Promise<void> {
    const tickMs = Math.max(1, Math.min(MAX_TICK_MS, this.timeoutMs / 4));
    let waitedMs = 0;
    this.ticker = setInterval(() => {
      if (this.opened && (waitedMs += tickMs) >= this.timeoutMs) this.opened(this.unreachable());
      else this.tick(tickMs);
    }, tickMs);
    return new Promise((resolve) => {
      this.opened = (error) => {
        this.opened = undefined;
        if (!error) return resolve();
        this.shutDown("The client did not connect");
        resolve(rejectionForCaller(error));
      };
      this.link.connect();
    });
  }

  requireOpen(): void {
    if (this.state !== "open" && this.state !== "finishing") throw closedError();
  }

  /** New subscriptions are refused earlier than sends. */
  requireIntake(): void {
    if (this.state !== "open") throw closedError();
  }

  /** Sends one op, and resolves with its report, if it has one. */
  async perform(outgoing: ops.OutgoingOp): Promise<Uint8Array> {
    this.requireOpen();
    this.outbox.requireRoom(0);
    const op = new AwaitedOperation(outgoing);
    this.outbox.add(op, true);
    return op.outcome;
  }

  lostFetched(channel: string, count: number): void {
    const loss = this.losses.addFetched(channel, count);
    if (this.state === "open") this.warn(loss);
  }

  up(resumed: boolean): void {
    this.lastFailure = undefined;
    if (this.opened) {
      this.state = "open";
      this.opened();
      return;
    }
    if (resumed) {
      this.outbox.resume();
    } else {
      this.outbox.restart(() => this.restore());
    }
    this.emit("reconnect", { resumed });
  }

  down(cause: HeadraceError, wasUp: boolean): void {
    const isRefusal = cause.code !== "UNREACHABLE" && cause.code !== "CLOSED";
    const isNews = cause.code !== this.lastFailure?.code;
    this.lastFailure = cause;
    if (this.opened) {
      if (isRefusal || !this.link.transport.remote) this.opened(cause);
      return;
    }
    if (wasUp && !this.sentClose) this.emit("disconnect", cause);
    if (this.sentClose || !this.link.transport.remote)
      this.shutDown(this.cutShort?.cause ?? "The broker has closed", cause);
    else if (isRefusal && isNews) this.warn(cause);
  }

  batch(batch: IncomingBatch, isNew: boolean): void {
    if (isNew) for (const op of batch.ops) if (!this.intercept?.(batch, op)) this.route(batch, op);
    this.outbox.confirmUpTo(batch.received);
    if (this.reclaims.awaitsStoring) this.reclaims.storedUpTo(batch.storedOps);
    this.memberships.reportLeft();
    if (this.link.mustPong) this.outbox.schedule();
    // The application's code runs only once the whole batch has been taken in.
    this.aborts.run();
    this.scheduler.run();
  }

  clockChecked(): void {
    this.consumers.wakeHolding();
  }

  /** For each call of `close`, which may come from the loop body that it would wait for. */
  async closeCalled(): Promise<void> {
    // The caller may yet settle something before it awaits.
    await Promise.resolve();
    for (const consumer of this.consumers.all()) consumer.forgetSettledWork();
  }

  /** Winds down in order, by a deadline. Rejects if something was lost. */
  async close(timeoutMs = this.timeoutMs): Promise<void> {
    if (this.isClosed()) return;
    this.closeWasCalled = true;
    this.losses.reset();
    const cause = `close() gave up after ${timeoutMs} ms`;
    let cancelTimeout = startTimeout(timeoutMs, () => {
      this.cutShort = { cause, handlers: this.handlers.count };
      if (!this.giveBackRunningJobs()) return this.shutDown(cause);
      cancelTimeout = startTimeout(GIVE_BACK_MS, () => this.shutDown(cause));
    });
    void this.windDown();
    await this.closed;
    cancelTimeout();
    await this.losses.report(cause, this.cutShort?.handlers ?? this.handlers.count);
  }

  isClosed(): boolean {
    return this.state === "closed";
  }

  /** Ends at once, and gives up on all that is pending. */
  shutDown(cause: string, error?: HeadraceError): void {
    if (this.isClosed()) return;
    this.state = "closed";
    clearInterval(this.ticker);
    this.link.close();
    for (const registration of this.consumers.registrations()) registration.cutShort();
    for (const consumer of this.consumers.all()) {
      void consumer.stop(error);
      consumer.abort();
    }
    this.calls.failAll(closedError());
    this.outbox.abandonAll(cause);
    const lostOutcomes = lostOutcomesWarning(this.outbox.unconfirmedOps());
    if (lostOutcomes) this.warn(lostOutcomes);
    this.resolveClosed();
  }

  /** The first ops of a new link. */
  private restore(): void {
    const { consumers, reclaims } = this;
    this.calls.restart();
    this.refusedRestorations.restart();
    for (const consumer of consumers.all()) consumer.giveUpFetched();
    const former = consumers.registrations().filter(({ op }) => op?.wasSent);
    if (!this.link.has("jobControl")) reclaims.forgetAll();
    reclaims.begin(former.filter(({ isReclaimable }) => isReclaimable));
    this.memberships.restore();
    for (const consumer of consumers.all()) consumer.restore();
    reclaims.repeatSettlements();
    for (const registration of former)
      if (!registration.isReclaimable) registration.endAttempts(notReclaimed);
    this.sender.repeats.sendAgain();
  }

  /** At no cost of an attempt. Returns whether the broker is being told, and will then hang up. */
  private giveBackRunningJobs(): boolean {
    const given = this.consumers.registrations().filter((registration) => registration.cutShort());
    for (const consumer of this.consumers.all()) consumer.abort();
    if (given.length === 0 || !this.link.connected || this.sentClose) return false;
    this.state = "closing";
    this.sendClose();
    return true;
  }

  /** The broker answers by hanging up. */
  private sendClose(): void {
    this.sentClose = true;
    this.outbox.add(new Operation(ops.close()));
  }

  private async windDown(): Promise<void> {
    const { handlers, outbox } = this;
    this.state = "finishing";
    for (const consumer of this.consumers.all()) void consumer.stop();
    if (handlers.count > 0) await new Promise<void>((idle) => (handlers.onIdle = idle));
    if (this.isClosed() || this.cutShort) return;
    this.state = "closing";
    this.calls.failAll(closedError());
    await outbox.drain();
    if (this.isClosed() || this.cutShort) return;
    if (!this.link.connected) return this.shutDown("The client closed");
    this.sendClose();
  }

  private unreachable(): HeadraceError {
    const cause = this.lastFailure;
    return new HeadraceError(
      "UNREACHABLE",
      `No broker answered at ${this.link.transport.name} in ${this.timeoutMs} ms` +
        `${cause ? ` (${cause.message})` : ""}. Start one with \`headrace serve\`, or check the address.`,
      { cause },
    );
  }

  private tick(elapsedMs: number): void {
    this.link.tick(elapsedMs);
    this.outbox.tick(elapsedMs);
    this.sender.tick(elapsedMs);
    this.calls.tick(elapsedMs);
    this.consumers.tick();
    if (this.state === "open" && this.link.connected) this.refusedRestorations.tick(elapsedMs);
  }

  private route(batch: IncomingBatch, op: IncomingOp): void {
    switch (op.kind) {
      case OpKind.Waiting:
      case OpKind.Refused:
      case OpKind.Result:
      case OpKind.Duplicates:
        return this.answer(batch, op);
      case OpKind.Reply:
      case OpKind.CallFailed:
        return this.calls.handle(batch, op);
      case OpKind.Joined:
      case OpKind.Left:
        return this.memberships.handle(op);
      case OpKind.Purged:
      case OpKind.Revoked:
        return this.consumers.revoke(op);
      case OpKind.TooLate:
        return this.warn(tooLateWarning(op));
      case OpKind.Deliver:
      case OpKind.Failure:
      case OpKind.Keys:
      case OpKind.Lapsed:
      case OpKind.Prefetch:
      case OpKind.Pull:
      case OpKind.CancelCall:
        return this.consumers.handle(batch, op);
      default:
      // A newer broker may send notices that this client has no use for.
    }
  }

  private answer(batch: IncomingBatch, op: IncomingOp): void {
    const asked = this.outbox.find(ops.ticketOf(op));
    if (!asked) return;
    if (op.kind === OpKind.Waiting) {
      const { done, storingEnd } = ops.readWaiting(op);
      this.outbox.waiting.progress(asked, done, storingEnd);
    } else if (op.kind === OpKind.Refused) {
      const { code, firstIndex, count } = ops.readRefused(op);
      this.outbox.waiting.refuse(asked, errorFrom(code, batch.text(op)), firstIndex, count);
    } else if (op.kind === OpKind.Duplicates) {
      const { firstIndex, count } = ops.readDuplicates(op);
      this.outbox.waiting.duplicate(asked, firstIndex, count);
    } else if (op.count === 1) {
      this.outbox.waiting.answer(asked, batch.bodies.bytes(op.first));
    }
  }
}
