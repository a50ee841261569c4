import { readdirSync, readFileSync } from "node:fs";
import { performance } from "node:perf_hooks";

// These read Linux's /proc, and give NaN elsewhere.

function read(path: string): string {
  try {
    return readFileSync(path, "utf8");
  } catch {
    return "";
  }
}

/** The time that all threads of these processes have spent on a core. */
export function cpuNs(pids: number[]): number {
  if (process.platform !== "linux") return NaN;
  return pids
    .flatMap((pid) => readdirSync(`/proc/${pid}/task`).map((task) => `/proc/${pid}/task/${task}`))
    .reduce((sum, task) => sum + (parseInt(read(`${task}/schedstat`)) || 0), 0);
}

/** The clock ticks of all cores so far, and those of them that a virtual machine's host took. */
export function machineTicks(): { all: number; stolen: number } {
  // The fields after the eighth, which is the stolen time, repeat parts of the first two.
  const ticks = read("/proc/stat").split(/\s+/, 9).slice(1).map(Number);
  return { all: ticks.reduce((sum, each) => sum + each, 0), stolen: ticks[7] ?? NaN };
}

function statusBytes(pid: number, field: string): number {
  return 1024 * Number(new RegExp(`${field}:\\s+(\\d+)`).exec(read(`/proc/${pid}/status`))?.[1]);
}

export const residentBytes = (pid: number): number => statusBytes(pid, "VmRSS");
export const peakMiB = (pid: number): number => statusBytes(pid, "VmHWM") / 2 ** 20;

const origin = Number(process.hrtime.bigint()) / 1e6 - performance.now();

/** Milliseconds on a clock that all of the machine's processes share. */
export function sharedNow(): number {
  return origin + performance.now();
}

/** Keeps the thread busy for this long. */
export function spin(ms: number): void {
  const end = performance.now() + ms;
  while (performance.now() < end);
}
