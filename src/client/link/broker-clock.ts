// Two machines' clocks may run apart by this fraction.
const MAX_DRIFT = 0.0005;

/**
 * Turns the broker's times into `clockMs()` times. The quickest frame gives the offset, so
 * a message that sat in a socket behind a blocked event loop still expires when it should.
 */
export class BrokerClock {
  private offset = Infinity;
  private observedAt = 0;

  observe(brokerMs: number, localMs: number): void {
    const allowed = this.offset + (localMs - this.observedAt) * MAX_DRIFT;
    this.offset = Math.min(allowed, localMs - brokerMs);
    this.observedAt = localMs;
  }

  /** Another broker has another clock. */
  reset(): void {
    this.offset = Infinity;
  }

  toLocal(brokerMs: number): number {
    return brokerMs + this.offset;
  }
}
