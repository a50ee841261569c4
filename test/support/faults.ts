import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { type Broker, type BrokerOptions, type Client, connect, type Stats } from "headrace";
import type { ConnectOptions } from "headrace";
import { expect, onTestFinished } from "vitest";
import { closing, eventually, startBroker } from "./brokers";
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

export async function collectBodies(client: Client, channel: string) {
  const bodies: unknown[] = [];
  await client.subscribe(channel, ({ body }) => void bodies.push(body));
  return bodies;
}

export const statsReach = (source: Pick<Broker, "stats">, expected: Partial<Stats>) =>
  eventually(async () => expect(await source.stats()).toMatchObject(expected));

/** A broker, a client behind a proxy (`far`), and one that no fault touches (`near`). */
export async function startBehindProxy(options?: BrokerOptions, farOptions?: ConnectOptions) {
  const { broker, url, client } = await startBroker("tcp", options);
  const proxy = await startProxy(url);
  const far = closing(await connect(proxy.url, { timeoutMs: 30_000, ...farOptions }));
  return { broker, proxy, far, near: await client(), events: recordEvents(far) };
}
