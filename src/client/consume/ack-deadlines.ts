import { clockMs } from "../../util/clock";
import { clearTimeout, setTimeout } from "../../util/timers";

/** Each check looks at every deadline, so those that are close together share one. */
const MIN_CHECK_GAP_MS = 5;

/** When the messages that the application holds run out of `ackTimeoutMs`. */
export class AckDeadlines<Message> {
  private readonly byMessage = new Map<Message, number>();
  private timer: NodeJS.Timeout | undefined;
  private checkAt = Infinity;

  constructor(
    private readonly timeoutMs: number,
    private readonly onTimedOut: (message: Message) => void,
  ) {}

  /** Starts or restarts its time. A `timeoutMs` of 0 means the subscription's. */
  set(message: Message, timeoutMs = 0, now = clockMs()): void {
    const deadline = now + (timeoutMs || this.timeoutMs);
    this.byMessage.set(message, deadline);
    if (deadline < this.checkAt) this.checkLater(deadline, now);
  }

  remove(message: Message): void {
    this.byMessage.delete(message);
  }

  /** The messages that have longer than the subscription's timeout, each with its time. */
  extended(): [message: Message, leftMs: number][] {
    const now = clockMs();
    return [...this.byMessage]
      .filter(([, deadline]) => deadline - now > this.timeoutMs)
      .map(([message, deadline]) => [message, Math.ceil(deadline - now)]);
  }

  /** Stops its timer, if it has no deadline left. */
  rest(): void {
    if (this.byMessage.size > 0) return;
    clearTimeout(this.timer);
    this.timer = undefined;
    this.checkAt = Infinity;
  }

  private checkLater(at: number, now: number): void {
    clearTimeout(this.timer);
    this.checkAt = at;
    this.timer = setTimeout(() => this.check(), Math.ceil(at - now)).unref();
  }

  private check(): void {
    const now = clockMs();
    let next = (this.checkAt = Infinity);
    for (const [message, deadline] of this.byMessage) {
      if (deadline <= now) this.onTimedOut(message);
      else next = Math.min(next, deadline);
    }
    if (next < Infinity) this.checkLater(Math.max(next, now + MIN_CHECK_GAP_MS), now);
  }
}
