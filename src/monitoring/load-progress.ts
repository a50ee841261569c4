import { clockMs } from "../util/clock";
import { quote } from "../util/names";
import { clearInterval, setInterval } from "../util/timers";
import type { StorageStatus } from "./storage-monitor";

const MIB = 1024 * 1024;
const LARGE_BYTES = 32 * MIB;
const CHECK_MS = 50;
const REPEAT_MS = 1000;

const mebibytes = (bytes: number): number => Math.round(bytes / MIB);

/** Says on standard error how far a start with much to load has got. Call the result at its end. */
export function showLoadProgress(
  dataDir: string,
  status: () => StorageStatus | undefined,
): (hasStarted: boolean) => void {
  const startedAt = clockMs();
  let shownAt = -Infinity;
  // Unlike a write to the stream, the console survives a reader that has gone.
  const show = (text: string): void => console.error("headrace: %s", text);
  const timer = setInterval(() => {
    const { fileBytes = 0, loadedBytes = 0 } = status() ?? {};
    // Not the size of the files: a start reads little of a large directory.
    if (loadedBytes <= LARGE_BYTES || clockMs() - shownAt < REPEAT_MS) return;
    shownAt = clockMs();
    show(`loading ${quote(dataDir)}: ${mebibytes(loadedBytes)} of ${mebibytes(fileBytes)} MiB.`);
  }, CHECK_MS).unref();

  return (hasStarted) => {
    clearInterval(timer);
    const { loadedBytes = 0 } = status() ?? {};
    if (!hasStarted || (shownAt === -Infinity && loadedBytes <= LARGE_BYTES)) return;
    const seconds = ((clockMs() - startedAt) / 1000).toFixed(1);
    show(`loaded ${mebibytes(loadedBytes)} MiB from ${quote(dataDir)} in ${seconds} s.`);
  };
}
