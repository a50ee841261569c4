import { clockMs } from "../../util/clock";
import { Consumer } from "./consumer";
import type { ReceivedMessage } from "./message";

/** One call of `next` or `receive` that has no message yet. */
export interface PendingRead {
  give(message: ReceivedMessage): void;
  end(error: unknown): void;
}

type Step = IteratorResult<ReceivedMessage, undefined>;

const DONE: Step = { done: true, value: undefined };

/** Hands messages to those who ask, in the order that they asked. */
export class PullConsumer extends Consumer {
  private readonly pendingReads = new Set<PendingRead>();
  private failure: unknown;
  /** When the loop was given its last message, if it has not asked for another since. */
  private handedAt: number | undefined;

  override get demand(): number {
    return this.pendingReads.size;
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
    return {
      next: () => this.next(),
      return: () => this.stop().then(() => DONE),
    };
  }

  protected override dispatch(): void {
    for (const read of this.pendingReads) {
      const now = clockMs();
      const message = this.take(now);
      if (!message) return;
      this.pendingReads.delete(read);
      this.handedAt = now;
      read.give(message);
    }
  }

  protected override ended(error: unknown): void {
    this.failure = error;
    for (const read of this.pendingReads) read.end(error);
    this.pendingReads.clear();
  }

  private next(): Promise<Step> {
    if (this.stopped) {
      return this.failure ? Promise.reject(this.failure as Error) : Promise.resolve(DONE);
    }
    const now = clockMs();
    if (this.handedAt !== undefined) this.prefetch.record(1, now - this.handedAt);
    const value = this.pendingReads.size === 0 ? this.take(now) : undefined;
    this.handedAt = value && now;
    if (value) return Promise.resolve({ done: false, value });
    return new Promise((resolve, reject) => {
      this.join({
        give: (message) => resolve({ done: false, value: message }),
        end: (error) => (Object.is(error, undefined) ? resolve(DONE) : reject(error)),
      });
    });
  }
}
