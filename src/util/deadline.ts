import type { WaitOptions } from "../api/client";
import type { HeadraceError } from "../api/errors";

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

/** Calls `giveUp` at the timeout or on abort. Returns a function that cancels this. */
export function watchDeadline(
  { timeoutMs = Infinity, signal }: WaitOptions,
  timedOut: () => HeadraceError,
  giveUp: (reason: unknown) => void,
): () => void {
  const timer =
    timeoutMs === Infinity ? undefined : setTimeout(() => giveUp(timedOut()), timeoutMs);
  const ignoreSignal = signal && watchSignal(signal, () => giveUp(signal.reason));
  return () => {
    clearTimeout(timer);
    ignoreSignal?.();
  };
}
