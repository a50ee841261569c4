import type { BrokerOptions, Client } from "headrace";
import { expect } from "vitest";
import { eventually, startBroker } from "./brokers";
import { headrace } from "./cli";

/** Asks the dashboard at `url` as its page does. */
export function apiOf(url: string) {
  const ask = async (method: string, path: string, parameters = {}) => {
    const response = await fetch(`${url}api/${path}?${new URLSearchParams(parameters)}`, {
      method,
    });
    return response.json();
  };
  return { get: ask.bind(null, "GET"), post: ask.bind(null, "POST") };
}

/** A broker that serves a dashboard, and a client of it. */
export async function startDashboard(options: BrokerOptions = {}) {
  const started = await startBroker("embedded", { dashboard: { port: 0 }, ...options });
  const url = started.broker.dashboardUrl!;
  const client = await started.client({ timeoutMs: 30_000 });
  return { broker: started.broker, url, client, ...apiOf(url) };
}

/** `headrace dashboard` in a process of its own. */
export async function runDashboard(brokerUrl: string, args: string[] = [], variables = {}) {
  const command = headrace(["dashboard", "--port=0", "--url", brokerUrl, ...args], variables);
  const [, url] = await command.printed(/^Dashboard on (\S+)\n/);
  return { ...command, url, ...apiOf(url) };
}

export const MAIL_RULES = [{ match: "mail", deadLetter: "dead" }];

/** Leaves each body in the dead-letter channel of `mail`. */
export async function failMail(client: Client, bodies: unknown[], reason = "no such user") {
  const before = (await client.stats()).deadLettered;
  const refuse = (message) => message.nack({ final: true, reason });
  const worker = await client.subscribe("mail", refuse, { ack: true });
  for (const body of bodies) await client.send("mail", body);
  await eventually(async () =>
    expect((await client.stats()).deadLettered).toBe(before + bodies.length),
  );
  await worker.unsubscribe();
}

export const depthOf = async (client: Client, match: string) =>
  (await client.listChannels({ match })).channels[0]?.depth ?? 0;
