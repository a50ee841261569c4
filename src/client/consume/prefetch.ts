/** A consumer fetches ahead what it gets through in this time. A slower one fetches on demand. */
const HORIZON_MS = 25;
const FIRST_WINDOW = 4;
const MAX_WINDOW = 32_768;
/** Lanes come a message at a time, and a long buffer of those would outlive young collections. */
const MAX_WINDOW_WITH_LANES = 2048;
const MAX_GROWTH = 4;
/** A buffer is in excess if it would take this long to clear, at the pace of the last review. */
const EXCESS_MS = 1000;
/** The same, on a channel where an urgent message may come. */
const BRIEF_EXCESS_MS = 100;
const REVIEW_MS = 200;

/** How many messages a consumer fetches ahead of its demand. */
export class Prefetch {
  window: number;
  adapts: boolean;
  /** Its channel has priorities. */
  isBrief = false;
  private maxWindow = MAX_WINDOW;
  private count = 0;
  private busyMs = 0;
  /** What a message took, when the window was last worked out. */
  private messageMs = 0;
  private reviewed: { at: number; taken: number } | undefined;

  constructor(fixed: number | undefined) {
    this.adapts = fixed === undefined;
    this.window = fixed ?? FIRST_WINDOW;
  }

  /** A message with a lane has come. */
  expectLanes(): void {
    this.maxWindow = Math.min(this.maxWindow, MAX_WINDOW_WITH_LANES);
  }

  /** Makes a fixed window the most that it adapts to. Returns whether that has shrunk it. */
  keepBrief(): boolean {
    this.isBrief = true;
    if (this.adapts || this.window === 0) return false;
    this.adapts = true;
    this.maxWindow = Math.min(this.maxWindow, this.window);
    this.window = this.count = this.busyMs = 0;
    return true;
  }

  /** Whether a consumer is too slow for what it has buffered. If so, it starts over. */
  review(now: number, taken: number, buffered: number): boolean {
    const last = this.reviewed;
    if (!this.adapts || buffered === 0) {
      this.reviewed = undefined;
      return false;
    }
    const excessMs = this.isBrief ? BRIEF_EXCESS_MS : EXCESS_MS;
    // A handler that blocks the event loop leaves no time for two reviews.
    const isSlow = this.messageMs >= REVIEW_MS && buffered * this.messageMs >= excessMs;
    if (!isSlow && last && now - last.at < REVIEW_MS) return false;
    const isExcess =
      isSlow ||
      (last !== undefined && (taken - last.taken) * excessMs < buffered * (now - last.at));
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
    this.window = Math.min(ideal, Math.max(this.window, 1) * MAX_GROWTH, this.maxWindow);
    this.messageMs = this.busyMs / this.count;
    this.count = 0;
    this.busyMs = 0;
  }
}
