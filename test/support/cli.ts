import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import type { BrokerOptions } from "headrace";
import { onTestFinished } from "vitest";
import { startBroker } from "./brokers";
import { CLI, runNode } from "./processes";

/** The tests' environment, with only these of Headrace's variables. */
export function environment(variables: Record<string, string> = {}) {
  const inherited = Object.entries(process.env).filter(([name]) => !name.startsWith("HEADRACE_"));
  return { ...Object.fromEntries(inherited), HEADRACE_CONNECT_TIMEOUT: "30s", ...variables };
}

export function headrace(args: string[], variables?: Record<string, string>) {
  const command = runNode([CLI, ...args], { env: environment(variables) });
  // A command that fails stops reading.
  command.child.stdin.on("error", () => {});
  return command;
}

/** A broker, a client of it, and ways to run commands against it. */
export async function commandRig(options?: BrokerOptions) {
  const { broker, url, client: connect } = await startBroker("tcp", options);
  const start = (...args: string[]) => headrace(args, { HEADRACE_URL: url });
  const feed = (input: string | Buffer, ...args: string[]) => {
    const { child, exited } = start(...args);
    child.stdin.end(input);
    return exited;
  };
  const client = await connect({ timeoutMs: 30_000 });
  const depth = async (match: string) =>
    (await client.listChannels({ match })).channels[0]?.depth ?? 0;
  /** Takes all that a channel holds. */
  const drain = async (channel: string) => {
    const bodies: unknown[] = [];
    for (let left = await depth(channel); left > 0; left--) {
      bodies.push((await client.receive(channel)).body);
    }
    return bodies;
  };
  const finish = (...args: string[]) => feed("", ...args);
  return { broker, url, client, start, feed, finish, depth, drain };
}

/** A path in a folder that ends with the test. With `content`, the file is written. */
export function scratchFile(name: string, content?: string | Buffer) {
  const folder = mkdtempSync(join(tmpdir(), "headrace-"));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  if (content !== undefined) writeFileSync(join(folder, name), content);
  return join(folder, name);
}

export const linesOf = (text: string) => text.split("\n").slice(0, -1);
export const jsonLines = (text: string) => linesOf(text).map((line) => JSON.parse(line));

/** C0, DEL, C1 and bidirectional controls, and the same as they must be shown. */
export const HOSTILE = "\x1b[2J\r\n\x7f\x9b\u202e\u2066\u200f";
export const HOSTILE_SHOWN = String.raw`\u001b[2J\u000d\u000a\u007f\u009b\u202e\u2066\u200f`;
