import { setTimeout as sleep } from "node:timers/promises";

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

  private async check(): Promise<string | undefined> {
    const done = new AbortController();
    const pong = new Promise<undefined>((resolve) => this.ping(() => resolve(undefined)));
    try {
      return await Promise.race([pong, stall(done.signal)]);
    } finally {
      done.abort();
    }
  }
}

/** Counted in steps and not by the clock, so that a blocked event loop is not taken for a stall. */
async function stall(signal: AbortSignal): Promise<string> {
  for (let ms = 0; ms < STALL_MS; ms += STEP_MS) await sleep(STEP_MS, undefined, { signal });
  return `The broker's thread did not answer in ${STALL_MS} ms.`;
}
