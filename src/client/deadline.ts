import type { HeadraceError } from "../errors";
import type { WaitOptions } from "./types";

/** Calls `giveUp` at the timeout or on abort. Returns a function that calls this off. */
export function watchDeadline(
  { timeoutMs = Infinity, signal }: WaitOptions,
  timedOut: () => HeadraceError,
  giveUp: (reason: unknown) => void,
): () => void {
  const timer =
    timeoutMs === Infinity ? undefined : setTimeout(() => giveUp(timedOut()), timeoutMs);
  const abort = (): void => giveUp(signal?.reason);
  signal?.addEventListener("abort", abort);
  return () => {
    clearTimeout(timer);
    signal?.removeEventListener("abort", abort);
  };
}
