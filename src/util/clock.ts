import * as timers from "./timers";

const { hrtime } = timers;

/** Monotonic milliseconds. It is read for every message, and costs less than `performance.now`. */
export function clockMs(): number {
  const time = hrtime();
  return time[0] * 1e3 + time[1] * 1e-6;
}
