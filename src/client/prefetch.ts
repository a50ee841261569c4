/** A consumer fetches ahead what it gets through in this time. A slower one fetches on demand. */
const HORIZON_MS = 25;
const FIRST_WINDOW = 4;
const MAX_WINDOW = 32_768;
const MAX_GROWTH = 4;

/** How many messages a consumer fetches ahead of its demand. */
export class Prefetch {
  window: number;
  readonly adapts: boolean;
  private count = 0;
  private busyMs = 0;

  constructor(fixed: number | undefined) {
    this.adapts = fixed === undefined;
    this.window = fixed ?? FIRST_WINDOW;
  }

  /** Notes the time that the application spent on some messages. */
  record(count: number, busyMs: number): void {
    this.count += count;
    this.busyMs += busyMs;
    if (!this.adapts || (2 * this.count < this.window && this.busyMs < HORIZON_MS)) return;
    const ideal = Math.floor((HORIZON_MS * this.count) / Math.max(this.busyMs, 1e-6));
    this.window = Math.min(ideal, Math.max(this.window, 1) * MAX_GROWTH, MAX_WINDOW);
    this.count = 0;
    this.busyMs = 0;
  }
}
