import { clockMs } from "../util/clock";
import { setTimeout } from "../util/timers";

/** The other servers hear of a purge when this one does, and need one round trip to rejoin. */
const REJOIN_MS = 250;
/** Repeated purges must not stop all sending. */
const MAX_WAIT_MS = 1000;

/** After a purge, holds back what this server sends, in order, while the others rejoin the groups. */
export class RejoinWait {
  private wait: { held: (() => void)[]; timer: NodeJS.Timeout; since: number } | undefined;

  get isActive(): boolean {
    return this.wait !== undefined;
  }

  /** Starts the wait, or makes it longer. */
  start(): void {
    if (!this.wait) {
      this.wait = { held: [], timer: setTimeout(() => this.end(), REJOIN_MS), since: clockMs() };
    } else if (clockMs() + REJOIN_MS <= this.wait.since + MAX_WAIT_MS) {
      this.wait.timer.refresh();
    }
  }

  /** Runs the work at once if there is no wait. The work must reject, and not throw. */
  after<Result>(work: () => Promise<Result>): Promise<Result> {
    const { wait } = this;
    return wait ? new Promise((resolve) => wait.held.push(() => resolve(work()))) : work();
  }

  private end(): void {
    const { held } = this.wait!;
    this.wait = undefined;
    for (const run of held) run();
  }
}
