// An application's tests may fake the timers at any time, and a callback that a fake swallows would
// stall a client for good. So the real ones are taken once, here.
import * as timers from "node:timers";
import * as timerPromises from "node:timers/promises";
import { runInThisContext } from "node:vm";

/** Jest gives each test file globals of its own, which it may fake before this is loaded. */
const real = runInThisContext("globalThis") as typeof globalThis;

export const { setTimeout, clearTimeout, setInterval, clearInterval, setImmediate } = timers;
export const { setTimeout: sleep } = timerPromises;
export const wallClockMs = real.Date.now.bind(real.Date);
export const { queueMicrotask } = real;
// eslint-disable-next-line @typescript-eslint/unbound-method -- neither uses `this`
export const { nextTick, hrtime } = real.process;

/** The longest delay that Node's timers take. */
export const MAX_TIMER_MS = 2 ** 31 - 1;
