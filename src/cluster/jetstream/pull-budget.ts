/** NATS cuts off a connection for which it has more than `max_pending` to write: 64 MB by default. */
const BUDGET_BYTES = 32 * 1024 * 1024;

/** The bytes that all of a broker's pulls may ask for at one time. */
export class PullBudget {
  private usedBytes = 0;
  private readonly waiting: { bytes: number; grant: () => void }[] = [];

  /** Fails if there is no room, or others wait for it. */
  tryTake(bytes: number): boolean {
    if (this.waiting.length > 0 || !this.fits(bytes)) return false;
    this.usedBytes += bytes;
    return true;
  }

  async take(bytes: number): Promise<void> {
    if (!this.tryTake(bytes))
      await new Promise<void>((grant) => this.waiting.push({ bytes, grant }));
  }

  giveBack(bytes: number): void {
    this.usedBytes -= bytes;
    while (this.waiting[0] && this.fits(this.waiting[0].bytes)) {
      const next = this.waiting.shift()!;
      this.usedBytes += next.bytes;
      next.grant();
    }
  }

  private fits(bytes: number): boolean {
    return this.usedBytes === 0 || this.usedBytes + bytes <= BUDGET_BYTES;
  }
}
