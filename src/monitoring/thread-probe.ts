import { clearInterval, setInterval } from "../util/timers";

const STALL_MS = 2000;
const STEP_MS = 250;

/**
 * Tells whether the broker's thread runs. A query could not, because the host's thread serves small
 * frames itself.
 */
export class ThreadProbe {
  private pending: Promise<string | undefined> | undefined;

  constructor(private readonly ping: (onPong: () => void) => void) {}

  /** What is wrong, if anything. Checks that overlap share one ping. */
  problem(): Promise<string | undefined> {
    return (this.pending ??= this.check().finally(() => (this.pending = undefined)));
  }

  /** Counted in steps and not by the clock, so that a blocked event loop is not taken for a stall. */
  private check(): Promise<string | undefined> {
    let steps: NodeJS.Timeout | undefined;
    return new Promise<string | undefined>((resolve) => {
      let waitedMs = 0;
      steps = setInterval(() => {
        waitedMs += STEP_MS;
        if (waitedMs >= STALL_MS) resolve(`The broker's thread did not answer in ${STALL_MS} ms.`);
      }, STEP_MS);
      this.ping(() => resolve(undefined));
    }).finally(() => clearInterval(steps));
  }
}
