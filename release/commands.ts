import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, readFileSync, existsSync, writeFileSync } from "node:fs";
import { availableParallelism } from "node:os";
import { dirname, join } from "node:path";

export const ROOT = join(__dirname, "../..");
/** All that a release downloads or makes lies here, but for the tarball. */
export const WORK = join(ROOT, "build/release");
/** scripts/setup-release.sh makes this link to the folder of zig's package. */
export const ZIG_FOLDER = join(WORK, "zig");
export const ZIG = join(ZIG_FOLDER, "zig");

export function say(text: string): void {
  console.error(`release: ${text}`);
}

/** Gives what it printed. Its errors go to the terminal. */
export async function run([command, ...args]: string[], cwd = ROOT): Promise<string> {
  const child = spawn(command!, args, { cwd, stdio: ["ignore", "pipe", "inherit"] });
  let output = "";
  child.stdout.setEncoding("utf8").on("data", (text: string) => (output += text));
  const [code] = (await once(child, "close")) as [number | null];
  if (code !== 0) throw new Error(`${output}This failed: ${[command, ...args].join(" ")}`);
  return output;
}

/** One at a time on each core. After a failure it starts no more. */
export async function runAll(commands: string[][]): Promise<void> {
  const left = [...commands];
  const work = async (): Promise<void> => {
    try {
      for (let command = left.shift(); command; command = left.shift()) await run(command);
    } finally {
      left.length = 0;
    }
  };
  await Promise.all(Array.from({ length: availableParallelism() }, work));
}

/** Returns the path. A file that is right already keeps its time, which zig's cache goes by. */
export function writeText(path: string, text: string): string {
  mkdirSync(dirname(path), { recursive: true });
  if (!existsSync(path) || readFileSync(path, "utf8") !== text) writeFileSync(path, text);
  return path;
}

export function readJson<Value>(path: string): Value {
  return JSON.parse(readFileSync(path, "utf8")) as Value;
}
