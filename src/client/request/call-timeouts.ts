import { clockMs } from "../../util/clock";
import { startTimeout } from "../../util/deadline";
import { MAX_TIMER_MS } from "../../util/timers";

const SHARED_MS = 1;

/** One timer, for the calls that were made within a millisecond and have the same timeout. */
export class SharedTimeout {
  readonly callIds: number[] = [];
  readonly joinableUntil = clockMs() + SHARED_MS;
  openCalls = 0;
  private readonly cancel: () => void;

  constructor(
    readonly timeoutMs: number,
    onTimeout: (timeout: SharedTimeout) => void,
  ) {
    const delayMs = Math.min(timeoutMs + SHARED_MS, MAX_TIMER_MS);
    this.cancel = startTimeout(delayMs, () => onTimeout(this));
  }

  /** One of its calls has ended. */
  leave(): void {
    if (--this.openCalls === 0) this.cancel();
  }
}

/** Starts the timeouts of requests. A timer for each would cost as much as the rest of the request. */
export class CallTimeouts {
  private newest: SharedTimeout | undefined;

  constructor(private readonly onTimeout: (timeout: SharedTimeout) => void) {}

  join(callId: number, timeoutMs: number): SharedTimeout {
    let timeout = this.newest;
    if (
      timeout?.timeoutMs !== timeoutMs ||
      timeout.openCalls === 0 ||
      clockMs() > timeout.joinableUntil
    ) {
      timeout = this.newest = new SharedTimeout(timeoutMs, this.onTimeout);
    }
    timeout.callIds.push(callId);
    timeout.openCalls++;
    return timeout;
  }
}
