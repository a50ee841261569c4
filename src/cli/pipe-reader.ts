import { spawn } from "node:child_process";
import { fstatSync } from "node:fs";

/** A reader may be waiting for this process to exit, so it is not waited for without end. */
const PATIENCE_MS = 10_000;
const LEFT_UNREAD = 3;

// Node cannot look into a pipe without reading from it, and bash's `read -t 0` can. On the writing
// end, it succeeds once no reader is left.
const WATCH = `
  unread() { read -t 0 < /proc/self/fd/3; }
  while unread; do
    if read -t 0 <&3; then unread && exit ${LEFT_UNREAD}; fi
    sleep 0.02 3>&-
  done`;

/**
 * Waits until what was written to standard output is read, and tells whether the reader left
 * without it. It is false wherever that cannot be known.
 */
export function readerLeftUnread(signal: AbortSignal): Promise<boolean> {
  if (process.platform !== "linux" || !fstatSync(1).isFIFO()) return Promise.resolve(false);
  return new Promise((resolve) => {
    const watcher = spawn("bash", ["--norc", "-c", WATCH], {
      stdio: ["ignore", "ignore", "ignore", 1],
      env: { PATH: process.env.PATH },
      signal,
    });
    const patience = setTimeout(() => watcher.kill(), PATIENCE_MS).unref();
    const end = (outcome: unknown): void => {
      clearTimeout(patience);
      resolve(outcome === LEFT_UNREAD);
    };
    watcher.on("error", end).on("exit", end);
  });
}
