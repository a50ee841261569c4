import type { WritePacket } from "@nestjs/microservices";
import { type Observable, Subject, type Subscription, takeUntil } from "rxjs";
import { Fifo } from "../util/fifo";
import { type Serialized, payloadOf } from "./packets";

/** An observable cannot be paused, so what its caller has not yet read is kept, up to this. */
const MAX_UNREAD = 64 * 1024 * 1024;
const OVERHEAD = 64;

const sizeOf = (body: Serialized): number => payloadOf(body).length + OVERHEAD;

/** The replies that an observable gives, as a stream for the responder. */
export class Replies implements AsyncIterableIterator<Serialized> {
  private readonly unread = new Fifo<Serialized>();
  private unreadSize = 0;
  /** Stops even a source that emits without end while it is being subscribed to. */
  private readonly stop = new Subject<void>();
  private readonly subscription: Subscription;
  private failure: { error: unknown } | undefined;
  private wake: (() => void) | undefined;

  constructor(
    source: Observable<unknown>,
    private readonly serialize: (packet: WritePacket) => Serialized,
    onEnd: () => void,
  ) {
    this.subscription = source.pipe(takeUntil(this.stop)).subscribe({
      // A packet with no field would be taken for the reply of a program that is not Nest.
      next: (response) => response !== undefined && this.add({ response }),
      error: (err: unknown) => this.add({ err, isDisposed: true }),
    });
    this.subscription.add(() => this.wake?.());
    this.subscription.add(onEnd);
  }

  /** The whole answer, if the source has already ended with one reply. It saves a stream's cost. */
  takeOnly(): Serialized | undefined {
    const isWhole = this.subscription.closed && !this.failure && this.unread.length === 1;
    return isWhole ? this.unread.shift() : undefined;
  }

  async next(): Promise<IteratorResult<Serialized>> {
    while (this.unread.length === 0) {
      if (this.failure) throw this.failure.error;
      if (this.subscription.closed) return { done: true, value: undefined };
      await new Promise<void>((resolve) => (this.wake = resolve));
    }
    const value = this.unread.shift()!;
    this.unreadSize -= sizeOf(value);
    return { done: false, value };
  }

  return(): Promise<IteratorResult<Serialized>> {
    this.subscription.unsubscribe();
    return Promise.resolve({ done: true, value: undefined });
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  private add(packet: WritePacket): void {
    try {
      if (this.unreadSize > MAX_UNREAD) {
        throw new Error("The handler's observable is 64 MiB ahead of its caller. Slow it down.");
      }
      const body = this.serialize(packet);
      this.unreadSize += sizeOf(body);
      this.unread.push(body);
    } catch (error) {
      this.failure = { error };
      this.stop.next();
    }
    this.wake?.();
  }
}
