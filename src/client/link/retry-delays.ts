const FIRST_RETRY_MS = 4;
const MAX_RETRY_MS = 400;

/** How long to wait before each attempt to connect. */
export class RetryDelays {
  private delayMs = FIRST_RETRY_MS;
  private graceEndsAt = -Infinity;

  reset(): void {
    this.delayMs = FIRST_RETRY_MS;
  }

  /** The broker keeps the link until then. */
  beginGrace(endsAt: number): void {
    this.graceEndsAt = endsAt;
  }

  next(now: number): number {
    // Attempts close in on the end of the grace period, so that all of it counts.
    const leftMs = this.graceEndsAt - now;
    const delayMs =
      leftMs > 0 ? Math.min(this.delayMs, Math.max(FIRST_RETRY_MS, leftMs / 2)) : this.delayMs;
    this.delayMs = Math.min(MAX_RETRY_MS, this.delayMs * 2);
    // Jitter keeps the clients of a restarted broker from arriving all at once.
    return delayMs * (0.5 + Math.random() / 2);
  }
}
