import type { HandlerOptions } from "../../api/client";
import { messageOf } from "../../api/errors";
import { clockMs } from "../../util/clock";
import { quote } from "../../util/names";
import type { SubscribeKind } from "../../wire/ops";
import { Consumer, type ConsumerHost } from "./consumer";
import type { ReceivedMessage } from "./message";

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | null | undefined)?.then === "function";
}

/** Calls a function with each message, a limited number at a time. */
export abstract class ConcurrentConsumer extends Consumer {
  private readonly concurrency: number;
  private running = 0;
  private started = false;

  constructor(host: ConsumerHost, kind: SubscribeKind, name: string, options: HandlerOptions) {
    super(host, kind, name, options);
    this.concurrency = options.concurrency ?? 1;
    // The caller gets hold of the subscription before its handler first runs.
    const begin = (): void => {
      this.started = true;
      this.wake(clockMs());
    };
    this.registered.then(
      () => setImmediate(begin),
      () => {},
    );
  }

  /** The work on a message. It may return a promise. */
  protected abstract call(message: ReceivedMessage): unknown;
  protected abstract succeeded(message: ReceivedMessage): void;
  protected abstract failed(message: ReceivedMessage, thrown: unknown): void;

  protected override get demand(): number {
    return this.concurrency - this.running;
  }

  protected override get isBusy(): boolean {
    return this.running > 0;
  }

  protected override ended(): void {}

  protected override dispatch(): void {
    if (!this.started) return;
    const began = clockMs();
    let now = began;
    let finished = 0;
    while (this.running < this.concurrency) {
      const message = this.take(now);
      if (!message) break;
      if (this.run(message, now)) finished++;
      now = clockMs();
    }
    if (finished === 0) return;
    this.prefetch.record(finished, now - began);
    // A handler that sent something had the credit worked out while it still took up a place.
    this.registration.touch();
  }

  /** Returns whether the work is already over. */
  private run(message: ReceivedMessage, began: number): boolean {
    this.running++;
    this.host.handlers.enter();
    try {
      const result = this.call(message);
      if (result !== undefined && isThenable(result)) {
        this.follow(result, message, began);
        return false;
      }
      this.succeeded(message);
    } catch (thrown) {
      this.failed(message, thrown);
    }
    this.release();
    return true;
  }

  private follow(work: PromiseLike<unknown>, message: ReceivedMessage, began: number): void {
    const carryOn = (): void => {
      this.release();
      this.prefetch.record(1, (clockMs() - began) / this.concurrency);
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
    if (this.stopped && this.running === 0) this.host.consumers.remove(this.registration.id);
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
    message.ack();
  }

  protected override failed(message: ReceivedMessage, cause: unknown): void {
    if (this.options.ack) message.nack();
    const text = `The handler for ${quote(this.name)} threw: ${messageOf(cause)}`;
    this.host.warn(new Error(text, { cause }));
  }
}
