import { clockMs } from "../util/clock";
import { quote } from "../util/names";
import { clearInterval, setInterval } from "../util/timers";
import type { StorageStatus } from "./storage-monitor";

const MIB = 1024 * 1024;
const LARGE_BYTES = 32 * MIB;
const SLOW_MS = 2000;
const REPEAT_MS = 1000;

const mebibytes = (bytes: number): number => Math.round(bytes / MIB);

/** Says on standard error how far a slow start has got. Call the result at its end. */
export function showLoadProgress(
  dataDir: string,
  status: () => StorageStatus | undefined,
): (hasStarted: boolean) => void {
  const startedAt = clockMs();
  let hasShown = false;
  // Unlike a write to the stream, the console survives a reader that has gone.
  const show = (text: string): void => console.error("headrace: %s", text);
  const timer = setInterval(() => {
    const { fileBytes = 0, loadedBytes = 0 } = status() ?? {};
    if (fileBytes <= LARGE_BYTES || clockMs() - startedAt < SLOW_MS) return;
    hasShown = true;
    // Not "of": a start may need only a small part of the files.
    const read = `${mebibytes(loadedBytes)} MiB read so far`;
    show(`loading ${quote(dataDir)}, which holds ${mebibytes(fileBytes)} MiB: ${read}.`);
  }, REPEAT_MS).unref();

  return (hasStarted) => {
    clearInterval(timer);
    if (!hasStarted || !hasShown) return;
    show(`loaded ${quote(dataDir)} in ${((clockMs() - startedAt) / 1000).toFixed(1)} s.`);
  };
}
