import { Consumer } from "./consumer";
import type { ReceivedMessage } from "./message";

/** One call of `next` or `receive` that has no message yet. */
export interface PendingRead {
  give(message: ReceivedMessage): void;
  end(error: unknown): void;
}

type Step = IteratorResult<ReceivedMessage, undefined>;

/** One iterator over the subscription. */
interface Loop {
  /** It has been given a message, and has neither asked for another nor ended. */
  isInBody: boolean;
}

const DONE: Step = { done: true, value: undefined };

/** Hands messages to those who ask, in the order that they asked. */
export class PullConsumer extends Consumer {
  private readonly pendingReads = new Set<PendingRead>();
  private loopsInBody = 0;
  /** It has stopped, and waits for loop bodies as it would for handlers. */
  private isLingering = false;
  private failure: unknown;
  /** The loop has been given a message, and has not asked for another since. */
  private hasHandedOver = false;
  private handedAt = 0;

  override get demand(): number {
    return this.pendingReads.size;
  }

  /** A loop may collect any number of messages before it acknowledges one. */
  protected override readonly busyAt = 0;

  /** A body with nothing to settle is not waited for: it may be the one that awaits `close`. */
  protected override get isBusy(): boolean {
    return this.loopsInBody > 0 && this.hasUnsettled;
  }

  get hasEnded(): boolean {
    return this.stopped;
  }

  join(read: PendingRead): void {
    this.pendingReads.add(read);
    this.registration.touch();
    if (this.hasBuffered) this.wakeSoon();
  }

  /** The read has given up. */
  quit(read: PendingRead): void {
    this.pendingReads.delete(read);
    this.registration.touch();
  }

  iterator(): AsyncIterator<ReceivedMessage, undefined> {
    const loop: Loop = { isInBody: false };
    return {
      next: () => this.next(loop),
      return: () => {
        this.leaveBody(loop);
        return this.stop().then(() => DONE);
      },
    };
  }

  /** The end of the subscription's scope, which no loop outlives. */
  dispose(): Promise<void> {
    const stopped = this.stop();
    this.endLingering();
    return stopped;
  }

  override forgetSettledWork(): void {
    if (!this.isBusy) this.endLingering();
  }

  protected override take(): ReceivedMessage | undefined {
    const message = super.take();
    if (message && this.acknowledges) this.registration.keepOpen(message);
    return message;
  }

  protected override dispatch(): void {
    for (const read of this.pendingReads) {
      const message = this.take();
      if (!message) return;
      this.pendingReads.delete(read);
      this.hasHandedOver = true;
      this.handedAt = this.clock.now;
      read.give(message);
    }
  }

  protected override ended(error: unknown): void {
    this.failure = error;
    this.isLingering = this.isBusy;
    if (this.isLingering) this.host.handlers.enter();
    for (const read of this.pendingReads) read.end(error);
    this.pendingReads.clear();
  }

  private enterBody(loop: Loop, value: ReceivedMessage): Step {
    if (!loop.isInBody) this.loopsInBody++;
    loop.isInBody = true;
    return { done: false, value };
  }

  private leaveBody(loop: Loop): void {
    if (!loop.isInBody) return;
    loop.isInBody = false;
    if (--this.loopsInBody === 0) this.endLingering();
  }

  private endLingering(): void {
    if (!this.isLingering) return;
    this.isLingering = false;
    this.stopLingering();
    this.host.handlers.exit();
  }

  private next(loop: Loop): Promise<Step> {
    this.leaveBody(loop);
    if (this.stopped) {
      return this.failure ? Promise.reject(this.failure as Error) : Promise.resolve(DONE);
    }
    const { clock } = this;
    clock.advance();
    // The time until the next message comes is not the application's.
    if (!this.hasHandedOver || !this.hasBuffered) clock.exact();
    if (this.hasHandedOver) this.prefetch.record(1, clock.now - this.handedAt);
    const value = this.pendingReads.size === 0 ? this.take() : undefined;
    this.hasHandedOver = value !== undefined;
    this.handedAt = clock.now;
    if (value) return Promise.resolve(this.enterBody(loop, value));
    return new Promise((resolve, reject) => {
      this.join({
        give: (message) => resolve(this.enterBody(loop, message)),
        end: (error) => (Object.is(error, undefined) ? resolve(DONE) : reject(error)),
      });
    });
  }
}
