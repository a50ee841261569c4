/**
 * How one broker's clock relates to `clockMs()`. The offset is local time minus the broker's. Any
 * frame shows the most that it can be, and the answer to a ping shows the least.
 */
export class BrokerClock {
  offset = Infinity;
  /** When the last ping that was answered was sent. */
  checkedAt = -Infinity;

  constructor(
    /** Sends a ping. */
    readonly requestCheck: () => void,
  ) {}

  observe(brokerMs: number, localMs: number): Arrival {
    this.offset = Math.min(this.offset, localMs - brokerMs);
    return new Arrival(this, localMs, localMs - brokerMs);
  }

  observeAnswer(brokerMs: number, askedAt: number): void {
    // The broker rounds its time down.
    if (this.offset < Infinity) this.offset = Math.max(this.offset, askedAt - brokerMs - 1);
    this.checkedAt = askedAt;
  }

  /** Its link has ended, so the offset is final. */
  retire(): void {
    this.checkedAt = Infinity;
  }
}

/** When a frame came. It tells how long the frame's messages have left. */
export class Arrival {
  constructor(
    private readonly clock: BrokerClock,
    readonly at: number,
    /** The offset if the frame took no time to arrive. */
    private readonly ownOffset: number,
  ) {}

  toLocal(brokerMs: number): number {
    return brokerMs + this.clock.offset;
  }

  /** Whether the broker seems to have sent it that long ago. A ping then corrects for any drift. */
  seemsOlderThan(ms: number, now: number): boolean {
    const seemsOlder = this.toLocal(this.at - this.ownOffset) + ms < now;
    if (seemsOlder && this.clock.checkedAt < this.at) this.clock.requestCheck();
    return seemsOlder;
  }

  /**
   * A frame that seems late either waited in a socket, or came from a broker whose clock stood still
   * for a while. Only a later ping can tell which, so this sends one if the answer matters.
   */
  hasSurelyPassed(brokerMs: number, now: number): boolean {
    if (this.toLocal(brokerMs) > now) return false;
    if (this.clock.checkedAt >= this.at || brokerMs + this.ownOffset <= now) return true;
    this.clock.requestCheck();
    return false;
  }
}
