/** A consumer fetches ahead what it gets through in this time. A slower one fetches on demand. */
const HORIZON_MS = 25;
const FIRST_WINDOW = 4;
const MAX_WINDOW = 32_768;
const MAX_GROWTH = 4;
/** A buffer is in excess if it would take this long to clear, at the pace of the last review. */
const EXCESS_MS = 1000;
const REVIEW_MS = 200;

/** How many messages a consumer fetches ahead of its demand. */
export class Prefetch {
  window: number;
  readonly adapts: boolean;
  private count = 0;
  private busyMs = 0;
  /** What a message took, when the window was last worked out. */
  private messageMs = 0;
  private reviewed: { at: number; taken: number } | undefined;

  constructor(fixed: number | undefined) {
    this.adapts = fixed === undefined;
    this.window = fixed ?? FIRST_WINDOW;
  }

  /** Whether a consumer is too slow for what it has buffered. If so, it starts over. */
  review(now: number, taken: number, buffered: number): boolean {
    const last = this.reviewed;
    if (!this.adapts || buffered === 0) {
      this.reviewed = undefined;
      return false;
    }
    // A handler that blocks the event loop leaves no time for two reviews.
    const isSlow = this.messageMs >= REVIEW_MS && buffered * this.messageMs >= EXCESS_MS;
    if (!isSlow && last && now - last.at < REVIEW_MS) return false;
    const isExcess =
      isSlow ||
      (last !== undefined && (taken - last.taken) * EXCESS_MS < buffered * (now - last.at));
    this.reviewed = isExcess ? undefined : { at: now, taken };
    if (isExcess) this.window = this.count = this.busyMs = this.messageMs = 0;
    return isExcess;
  }

  /** Notes the time that the application spent on some messages. */
  record(count: number, busyMs: number): void {
    this.count += count;
    this.busyMs += busyMs;
    if (!this.adapts || (2 * this.count < this.window && this.busyMs < HORIZON_MS)) return;
    const ideal = Math.floor((HORIZON_MS * this.count) / Math.max(this.busyMs, 1e-6));
    this.window = Math.min(ideal, Math.max(this.window, 1) * MAX_GROWTH, MAX_WINDOW);
    this.messageMs = this.busyMs / this.count;
    this.count = 0;
    this.busyMs = 0;
  }
}
