import { clockMs } from "../../util/clock";

/** A message with less time left than this is checked against a reading of its own. */
export const EXACT_WITHIN_MS = 10_000;
const MAX_DELIVERIES_PER_READING = 8;
const QUICK_MS = 0.1;
const QUICK_READINGS_BEFORE_REUSE = 16;

/**
 * The time at which a subscription hands messages over. A reading costs as much as the rest of a
 * delivery, so while the application has been quick with every message, one serves a few.
 */
export class DeliveryClock {
  /** The last reading. */
  now = 0;
  /** The messages that the application has been through since then. */
  private deliveries = 0;
  private quickReadings = 0;

  get isExact(): boolean {
    return this.deliveries === 0;
  }

  /** Takes a reading that was just made. */
  set(now: number): void {
    this.now = now;
    this.deliveries = 0;
  }

  /** The application has been through a message. */
  advance(): void {
    const mayReuse = this.quickReadings === QUICK_READINGS_BEFORE_REUSE;
    if (++this.deliveries === MAX_DELIVERIES_PER_READING || !mayReuse) this.exact();
  }

  /** The time, read afresh if the application has run since the last reading. */
  exact(): number {
    if (this.isExact) return this.now;
    const now = clockMs();
    if (now - this.now >= QUICK_MS) this.quickReadings = 0;
    else if (this.quickReadings < QUICK_READINGS_BEFORE_REUSE) this.quickReadings++;
    this.set(now);
    return now;
  }
}
