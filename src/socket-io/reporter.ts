import { messageOf } from "../api/errors";
import { clockMs } from "../util/clock";
import { escapeControls } from "../util/names";

const WARNING_EVERY_MS = 1000;

/** Never throws, and never calls back into the adapter's own call stack. */
export type ReportError = (thrown: unknown) => void;

export function reporter(onError: ((error: Error) => unknown) | undefined): ReportError {
  let warnedAt = -Infinity;
  const warn = (thrown: unknown): void => {
    if (clockMs() - warnedAt < WARNING_EVERY_MS) return;
    warnedAt = clockMs();
    const text = escapeControls(messageOf(thrown));
    process.emitWarning(`Socket.IO adapter: ${text}`, "HeadraceWarning");
  };
  if (!onError) return warn;
  return (thrown) => {
    const error = thrown instanceof Error ? thrown : new Error(messageOf(thrown));
    Promise.resolve(error).then(onError).catch(warn);
  };
}
