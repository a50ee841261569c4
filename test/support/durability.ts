import { execFileSync } from "node:child_process";
import { createHash } from "node:crypto";
import { cpSync, readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import type { BrokerOptions, Client } from "headrace";
import { startBroker } from "./brokers";
import { scratchFile } from "./cli";
import { fixturePath } from "./faults";
import { ROOT, runNode } from "./processes";

export const newDataDir = () => scratchFile("data");

export function copyOfFixture(name: string) {
  const dataDir = newDataDir();
  cpSync(`${ROOT}test/fixtures/${name}`, dataDir, { recursive: true });
  return dataDir;
}

/** Compiles a C file of test/fixtures, for LD_PRELOAD. */
export function compileShim(name: string) {
  const shim = scratchFile(`${name}.so`);
  execFileSync("cc", ["-shared", "-fPIC", "-o", shim, `${ROOT}test/fixtures/${name}.c`]);
  return shim;
}

/** A broker on a data directory, and an embedded client of it. */
export async function open(dataDir: string, options?: BrokerOptions) {
  const { broker, url, client } = await startBroker("embedded", { dataDir, ...options });
  return { broker, url, client: await client({ timeoutMs: 30_000 }) };
}

export const hostArguments = (action: string, options: BrokerOptions, argument?: unknown) => [
  fixturePath("durable-host"),
  JSON.stringify({ action, options, argument }),
];

/** Runs one action of durable-host.mjs in a process of its own. */
export const runHost = (...plan: Parameters<typeof hostArguments>) =>
  runNode(hostArguments(...plan));

export async function peekAll(client: Client, channel: string) {
  const messages = [];
  let cursor: number | undefined;
  do {
    const page = await client.peek(channel, { cursor, limit: 1000 });
    messages.push(...page.messages);
    cursor = page.cursor;
  } while (cursor !== undefined);
  return messages;
}

export const bodiesIn = async (client: Client, channel: string) =>
  (await peekAll(client, channel)).map(({ body }) => body);

/** The hash of each file in a folder. */
export function fingerprint(folder: string) {
  const hashOf = (name: string) =>
    createHash("sha256")
      .update(readFileSync(join(folder, name)))
      .digest("hex");
  return Object.fromEntries(readdirSync(folder).map((name) => [name, hashOf(name)]));
}

export const bytesIn = (folder: string) =>
  readdirSync(folder).reduce((sum, name) => sum + statSync(join(folder, name)).size, 0);
