import { clockMs } from "../../util/clock";
import { clearInterval, setInterval } from "../../util/timers";

/**
 * When the messages that the application holds run out of `ackTimeoutMs`. The broker takes each back
 * without a word, and it must not go on counting against the subscription's prefetch.
 */
export class AckDeadlines {
  private readonly byDelivery = new Map<number, number>();
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly timeoutMs: number,
    private readonly onTimedOut: () => void,
  ) {}

  add(delivery: number): void {
    this.byDelivery.set(delivery, clockMs() + this.timeoutMs);
    const checkMs = Math.min(250, Math.max(5, this.timeoutMs / 4));
    this.timer ??= setInterval(() => this.check(), checkMs).unref();
  }

  /** A `timeoutMs` of 0 means the subscription's. */
  extend(delivery: number, timeoutMs: number): void {
    if (!this.byDelivery.has(delivery)) return;
    this.byDelivery.set(delivery, clockMs() + (timeoutMs || this.timeoutMs));
  }

  /** Returns false if it had timed out. */
  remove(delivery: number): boolean {
    return this.byDelivery.delete(delivery);
  }

  clear(): void {
    this.byDelivery.clear();
    clearInterval(this.timer);
    this.timer = undefined;
  }

  private check(): void {
    const now = clockMs();
    for (const [delivery, deadline] of this.byDelivery) {
      if (deadline <= now && this.remove(delivery)) this.onTimedOut();
    }
    if (this.byDelivery.size === 0) this.clear();
  }
}
