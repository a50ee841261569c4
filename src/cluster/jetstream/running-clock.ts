import { clockMs } from "../../util/clock";

/** Of a longer time between two ticks, the rest is taken for a pause. */
const MAX_STEP_MS = 200;

/**
 * Stands still while this process is paused or its event loop is blocked. No delivery goes out then
 * and no answer is read, so that time must not count against a subscriber or against JetStream.
 */
export class RunningClock {
  private tickedAt = clockMs();
  private runningMs = 0;

  now(): number {
    return this.runningMs + Math.min(clockMs() - this.tickedAt, MAX_STEP_MS);
  }

  tick(): void {
    this.runningMs = this.now();
    this.tickedAt = clockMs();
  }
}
