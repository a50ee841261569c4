import type { WaitOptions } from "../api/client";
import type { HeadraceError } from "../api/errors";
import { clockMs } from "./clock";
import { clearTimeout, setImmediate, setTimeout } from "./timers";

/** A timer that fires later than this shows that the process was paused or busy. */
const LATE_MS = 20;
const MAX_CATCH_UP_MS = 250;

const watchers = new WeakMap<AbortSignal, Set<() => void>>();

/**
 * Returns a function that cancels this. Calls that share a signal share one listener, since Node
 * warns of a leak past ten, and searches them all to add one.
 */
export function watchSignal(signal: AbortSignal, onAbort: () => void): () => void {
  const waiting = watchers.get(signal) ?? new Set();
  watchers.set(signal, waiting);
  if (waiting.size === 0) signal.addEventListener("abort", tellWatchers);
  waiting.add(onAbort);
  return () => {
    if (waiting.delete(onAbort) && waiting.size === 0) {
      signal.removeEventListener("abort", tellWatchers);
    }
  };
}

function tellWatchers(this: AbortSignal): void {
  for (const onAbort of watchers.get(this) ?? []) onAbort();
}

/**
 * A timeout that does not blame others for this process's own pause: what has arrived meanwhile is
 * read before `onTimeout` is called. Returns a function that cancels it.
 */
export function startTimeout(ms: number, onTimeout: () => void): () => void {
  const dueAt = clockMs() + ms;
  let isCancelled = false;
  const afterReading = (): void => void setImmediate(() => isCancelled || onTimeout());
  let timer = setTimeout(() => {
    const lateMs = clockMs() - dueAt;
    if (lateMs > LATE_MS) timer = setTimeout(afterReading, Math.min(lateMs, MAX_CATCH_UP_MS));
    else afterReading();
  }, ms);
  return () => {
    isCancelled = true;
    clearTimeout(timer);
  };
}

/** Calls `giveUp` at the timeout or on abort. Returns a function that cancels this. */
export function watchDeadline(
  { timeoutMs = Infinity, signal }: WaitOptions,
  timedOut: () => HeadraceError,
  giveUp: (reason: unknown) => void,
): () => void {
  const cancelTimeout =
    timeoutMs === Infinity ? undefined : startTimeout(timeoutMs, () => giveUp(timedOut()));
  const ignoreSignal = signal && watchSignal(signal, () => giveUp(signal.reason));
  return () => {
    cancelTimeout?.();
    ignoreSignal?.();
  };
}
