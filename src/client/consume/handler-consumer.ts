import { AsyncResource } from "node:async_hooks";
import type { HandlerOptions } from "../../api/client";
import { isAsyncContextInUse } from "../../util/async-context";
import { clockMs } from "../../util/clock";
import { errorTextOf, isCausedBy } from "../../util/error-text";
import { quote } from "../../util/names";
import { setImmediate } from "../../util/timers";
import type { SubscribeKind } from "../../wire/ops";
import { Outcome } from "../../wire/schema";
import { Consumer, type ConsumerHost } from "./consumer";
import { ReceivedMessage } from "./message";
import { OutlivedAttempts } from "./outlived-attempts";

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | null | undefined)?.then === "function";
}

/** Calls a function with each message, a limited number at a time. */
export abstract class ConcurrentConsumer extends Consumer {
  private readonly concurrency: number;
  /** Handlers run in the async context in which the subscription was made. */
  private readonly context = new AsyncResource("HeadraceSubscription");
  private running = 0;
  private started = false;
  /** Made when an attempt first ends under its handler. */
  private outlived: OutlivedAttempts | undefined;

  constructor(host: ConsumerHost, kind: SubscribeKind, name: string, options: HandlerOptions) {
    super(host, kind, name, options);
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

  override attemptEnded(message: ReceivedMessage): void {
    this.outlived ??= new OutlivedAttempts(this.concurrency, this.host.warn, () => {
      this.registration.touch();
      if (this.hasBuffered) this.wakeSoon();
    });
    this.outlived.add(message);
  }

  override abort(): void {
    this.outlived?.clear();
  }

  /** The work on a message. It may return a promise. */
  protected abstract call(message: ReceivedMessage): unknown;
  protected abstract succeeded(message: ReceivedMessage): void;
  protected abstract failed(message: ReceivedMessage, thrown: unknown): void;

  protected override get demand(): number {
    return Math.max(0, this.concurrency - this.running + (this.outlived?.uncounted ?? 0));
  }

  protected override get busyAt(): number {
    return this.concurrency + 1;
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
    let message: ReceivedMessage | undefined;
    // Handlers that finish at once use one place in turn. The first that does not keeps it.
    let isFinished = true;
    this.running++;
    this.host.handlers.enter();
    while ((message = this.take()) && (isFinished = this.run(message))) {
      clock.advance();
      if (++finished === 1 && this.hasBuffered && isAsyncContextInUse()) break;
    }
    if (isFinished) this.release();
    if (finished > 0) {
      this.prefetch.record(finished, clock.exact() - began);
      // A handler that sent something had the credit worked out while it still took up a place.
      this.registration.touch();
    }
    if (message) clock.set(clockMs());
    return message !== undefined && this.hasBuffered;
  }

  /** Returns whether the work is already over. */
  private run(message: ReceivedMessage): boolean {
    try {
      const result = this.call(message);
      if (result !== undefined && isThenable(result)) {
        this.follow(result, message, this.clock.now);
        return false;
      }
      this.succeeded(message);
    } catch (thrown) {
      this.failed(message, thrown);
    }
    return true;
  }

  private follow(work: PromiseLike<unknown>, message: ReceivedMessage, began: number): void {
    const { registration } = ReceivedMessage.deliveryOf(message);
    registration.keepOpen(message);
    const carryOn = (): void => {
      if (!this.acknowledges) registration.forget(message);
      this.outlived?.remove(message);
      this.release();
      this.clock.set(clockMs());
      this.prefetch.record(1, (this.clock.now - began) / this.concurrency);
      this.registration.touch();
      this.dispatch();
    };
    Promise.resolve(work).then(
      () => {
        this.succeeded(message);
        carryOn();
      },
      (thrown: unknown) => {
        this.failed(message, thrown);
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

/** `subscribe` with a handler, which acknowledges by returning and refuses by throwing. */
export class HandlerConsumer extends ConcurrentConsumer {
  constructor(
    host: ConsumerHost,
    kind: SubscribeKind,
    name: string,
    options: HandlerOptions,
    private readonly handler: (message: ReceivedMessage) => unknown,
  ) {
    super(host, kind, name, options);
  }

  protected override call(message: ReceivedMessage): unknown {
    const { handler } = this;
    return handler(message);
  }

  protected override succeeded(message: ReceivedMessage): void {
    ReceivedMessage.settleByReturning(message);
  }

  protected override failed(message: ReceivedMessage, cause: unknown): void {
    const ending = ReceivedMessage.endingOf(message);
    // It has stopped as its signal asked.
    if (ending && isCausedBy(cause, ending)) return;
    const error = errorTextOf(cause);
    ReceivedMessage.settle(message, Outcome.Retry, error);
    const { channel, group, deliveries, body } = message;
    const sentTo = group === undefined ? "" : `, sent to group ${quote(group)}`;
    const text = `The handler for ${quote(channel)} threw: ${error} (attempt ${deliveries}${sentTo})`;
    // The body may hold secrets, so it is kept out of the text, which goes to logs by default.
    this.host.warn(Object.assign(new Error(text, { cause }), { channel, group, deliveries, body }));
  }
}
