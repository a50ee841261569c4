import { AsyncResource } from "node:async_hooks";
import type { HandlerOptions } from "../../api/client";
import { isAsyncContextInUse } from "../../util/async-context";
import { clockMs } from "../../util/clock";
import { setImmediate } from "../../util/timers";
import type { SubscribeKind } from "../../wire/ops";
import { Consumer, type ConsumerHost } from "./consumer";
import type { ReceivedMessage } from "./message";
import { OutlivedAttempts } from "./outlived-attempts";

/** Keeps credit within its field on the wire. No batch is larger. */
const MAX_DEMAND = 2_000_000;

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | null | undefined)?.then === "function";
}

/** Calls a function with each message or batch, a limited number at a time. */
export abstract class ConcurrentConsumer<Work> extends Consumer {
  /** Made when an attempt first ends under its handler. */
  protected outlived: OutlivedAttempts | undefined;
  private readonly concurrency: number;
  /** Handlers run in the async context in which the subscription was made. */
  private readonly context = new AsyncResource("HeadraceSubscription");
  private running = 0;
  private started = false;

  constructor(
    host: ConsumerHost,
    kind: SubscribeKind,
    name: string,
    options: HandlerOptions,
    batchSize = 1,
    waitMs = 0,
  ) {
    super(host, kind, name, options, batchSize, waitMs);
    this.concurrency = options.concurrency ?? 1;
    // The caller gets hold of the subscription before its handler first runs.
    const begin = (): void => {
      this.started = true;
      if (!this.hasBuffered) return;
      host.scheduler.add(this);
      host.scheduler.run();
    };
    this.registered.then(
      () => setImmediate(begin),
      () => {},
    );
  }

  override abort(): void {
    this.outlived?.clear();
  }

  /** What the next call is given, if that is ready. */
  protected abstract takeWork(): Work | undefined;
  /** How many messages it has. */
  protected abstract sizeOf(work: Work): number;
  /** It may return a promise. */
  protected abstract call(work: Work): unknown;
  protected abstract succeeded(work: Work): void;
  protected abstract failed(work: Work, thrown: unknown): void;
  /** The call has returned a promise. */
  protected abstract keepOpen(work: Work): void;
  /** That promise has settled. */
  protected abstract forget(work: Work): void;

  /** A call goes on after this attempt, its last, has ended. */
  protected outlive(message: ReceivedMessage): void {
    this.outlived ??= new OutlivedAttempts(this.concurrency, this.host.warn, () => {
      this.registration.touch();
      if (this.hasBuffered) this.wakeSoon();
    });
    this.outlived.add(message);
  }

  protected override get demand(): number {
    const calls = Math.max(0, this.concurrency - this.running + (this.outlived?.uncounted ?? 0));
    return Math.min(calls * this.batchSize, MAX_DEMAND);
  }

  protected override get busyAt(): number {
    return Math.min(this.concurrency * this.batchSize, MAX_DEMAND) + 1;
  }

  protected override get isBusy(): boolean {
    return this.running > 0;
  }

  protected override ended(): void {}

  protected override dispatch(): void {
    // eslint-disable-next-line @typescript-eslint/unbound-method -- `this` is passed, and a closure is slower
    if (this.started && this.hasBuffered) this.context.runInAsyncScope(this.runAll, this);
  }

  /** What a handler enters in its scope must not stay on the subscription's. */
  private runAll(): void {
    for (let hasMore = true; hasMore && this.demand > 0;) {
      // eslint-disable-next-line @typescript-eslint/unbound-method -- as above
      hasMore = new AsyncResource("HeadraceHandler").runInAsyncScope(this.runInOneScope, this);
    }
  }

  /** Runs the handlers that can share a scope. Returns whether another may run in a new one. */
  private runInOneScope(): boolean {
    const { clock } = this;
    const began = clock.now;
    let finished = 0;
    let work: Work | undefined;
    // Handlers that finish at once use one place in turn. The first that does not keeps it.
    let isFinished = true;
    this.running++;
    this.host.handlers.enter();
    while ((work = this.takeWork()) && (isFinished = this.run(work))) {
      clock.advance();
      const isFirst = finished === 0;
      finished += this.sizeOf(work);
      if (isFirst && this.hasBuffered && isAsyncContextInUse()) break;
    }
    if (isFinished) this.release();
    if (finished > 0) {
      this.prefetch.record(finished, clock.exact() - began);
      // A handler that sent something had the credit worked out while it still took up a place.
      this.registration.touch();
    }
    if (work) clock.set(clockMs());
    return work !== undefined && this.hasBuffered;
  }

  /** Returns whether the work is already over. */
  private run(work: Work): boolean {
    try {
      const result = this.call(work);
      if (result !== undefined && isThenable(result)) {
        this.follow(result, work, this.clock.now);
        return false;
      }
      this.succeeded(work);
    } catch (thrown) {
      this.failed(work, thrown);
    }
    return true;
  }

  private follow(result: PromiseLike<unknown>, work: Work, began: number): void {
    this.keepOpen(work);
    const carryOn = (): void => {
      this.forget(work);
      this.release();
      this.clock.set(clockMs());
      this.prefetch.record(this.sizeOf(work), (this.clock.now - began) / this.concurrency);
      this.registration.touch();
      this.dispatch();
    };
    Promise.resolve(result).then(
      () => {
        this.succeeded(work);
        carryOn();
      },
      (thrown: unknown) => {
        this.failed(work, thrown);
        carryOn();
      },
    );
  }

  private release(): void {
    this.running--;
    this.host.handlers.exit();
    if (this.stopped && this.running === 0) this.stopLingering();
  }
}
