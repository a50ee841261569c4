import {
  type ChildProcessWithoutNullStreams,
  execFileSync,
  spawn,
  type SpawnOptions,
} from "node:child_process";
import { once } from "node:events";
import { fileURLToPath } from "node:url";
import { expect, onTestFinished } from "vitest";
import { eventually } from "./brokers";

export const ROOT = fileURLToPath(new URL("../..", import.meta.url));
export const CLI = `${ROOT}dist/cli/main.js`;

/** A child process that is killed, if it still runs, when the test ends. */
export function run(command: string, args: string[], options: SpawnOptions = {}) {
  const child = spawn(command, args, { cwd: ROOT, ...options }) as ChildProcessWithoutNullStreams;
  const output = { stdout: "", stderr: "" };
  child.stdout.setEncoding("utf8").on("data", (text) => (output.stdout += text));
  child.stderr.setEncoding("utf8").on("data", (text) => (output.stderr += text));
  const exited = once(child, "close").then(([code, signal]) => ({ code, signal, ...output }));
  onTestFinished(async () => {
    child.kill("SIGKILL");
    await exited;
  });
  const printed = (pattern: RegExp) =>
    eventually(() => {
      const match = pattern.exec(output.stdout);
      if (match) return match;
      throw new Error(`Never printed ${pattern}:\n${output.stdout}\n${output.stderr}`);
    });
  /** A signal only asks, and the process may answer a message before it stops. */
  const freeze = async () => {
    child.kill("SIGSTOP");
    const state = () => String(execFileSync("ps", ["-o", "stat=", "-p", `${child.pid}`]));
    await eventually(() => expect(state()).toContain("T"));
  };
  return { child, output, exited, printed, freeze };
}

export const runNode = (args: string[], options?: SpawnOptions) =>
  run(process.execPath, args, options);

/** `headrace serve` in a process of its own. */
export async function serve(listen = "tcp://127.0.0.1:0", args: string[] = []) {
  const server = runNode([CLI, "serve", "--listen", listen, ...args]);
  const [, url] = await server.printed(/Listening on (.+)\n/);
  return { ...server, url };
}
