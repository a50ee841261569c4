import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { type BrokerOptions, type Client, connect } from "headrace";
import type { ConnectOptions } from "headrace";
import { onTestFinished } from "vitest";
import { closing, startBroker } from "./brokers";
import { ROOT } from "./processes";
import { startProxy } from "./proxy";

export const fixturePath = (name: string) => `${ROOT}test/fixtures/${name}.mjs`;

export function socketPath() {
  const folder = mkdtempSync(join(tmpdir(), "headrace-"));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  return join(folder, "broker.sock");
}

/** What a client emits, in order, such as "disconnect", "resumed", "restored" or "warning CLOSED". */
export function recordEvents(client: Client) {
  const events: string[] = [];
  client.on("disconnect", () => events.push("disconnect"));
  client.on("reconnect", ({ resumed }) => events.push(resumed ? "resumed" : "restored"));
  client.on("warning", (warning) => events.push(`warning ${(warning as { code?: string }).code}`));
  return events;
}

/** A broker, a client behind a proxy (`far`), and one that no fault touches (`near`). */
export async function startBehindProxy(options?: BrokerOptions, farOptions?: ConnectOptions) {
  const { broker, url, client } = await startBroker("tcp", options);
  const proxy = await startProxy(url);
  const far = closing(await connect(proxy.url, { timeoutMs: 30_000, ...farOptions }));
  return { broker, proxy, far, near: await client(), events: recordEvents(far) };
}
