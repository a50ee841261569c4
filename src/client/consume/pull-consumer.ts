import { clockMs } from "../../util/clock";
import { Consumer } from "./consumer";
import type { ReceivedMessage } from "./message";

/** One call of `next` or `receive` that has no message yet. */
export interface Taker {
  give(message: ReceivedMessage): void;
  end(error: unknown): void;
}

type Step = IteratorResult<ReceivedMessage, undefined>;

const DONE: Step = { done: true, value: undefined };

/** Hands messages to those who ask, in the order that they asked. */
export class PullConsumer extends Consumer {
  private readonly takers = new Set<Taker>();
  private failure: unknown;
  /** When the loop was given its last message, if it has not asked for another since. */
  private handedAt: number | undefined;

  override get demand(): number {
    return this.takers.size;
  }

  get hasEnded(): boolean {
    return this.stopped;
  }

  join(taker: Taker): void {
    this.takers.add(taker);
    this.lease.touch();
    if (this.hasBuffered) this.wakeSoon();
  }

  /** The taker has given up. */
  quit(taker: Taker): void {
    this.takers.delete(taker);
    this.lease.touch();
  }

  iterator(): AsyncIterator<ReceivedMessage, undefined> {
    return {
      next: () => this.next(),
      return: () => this.stop().then(() => DONE),
    };
  }

  protected override handOver(): void {
    for (const taker of this.takers) {
      const now = clockMs();
      const message = this.take(now);
      if (!message) return;
      this.takers.delete(taker);
      this.handedAt = now;
      taker.give(message);
    }
  }

  protected override ended(error: unknown): void {
    this.failure = error;
    for (const taker of this.takers) taker.end(error);
    this.takers.clear();
  }

  private next(): Promise<Step> {
    if (this.stopped) {
      return this.failure ? Promise.reject(this.failure as Error) : Promise.resolve(DONE);
    }
    const now = clockMs();
    if (this.handedAt !== undefined) this.prefetch.record(1, now - this.handedAt);
    const value = this.takers.size === 0 ? this.take(now) : undefined;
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
