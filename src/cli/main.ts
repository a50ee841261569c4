#!/usr/bin/env node
import { Command, InvalidArgumentError, Option } from "commander";
import { DEFAULT_URL, formatAddress } from "../address";
import { Broker } from "../broker/broker";
import { messageOf } from "../errors";

interface ServeOptions {
  listen?: string[];
  dmb?: boolean;
  dmbHost?: string;
  dmbPort?: number;
  insecure?: boolean;
}

function parsePort(text: string): number {
  if (!/^\d+$/.test(text)) throw new InvalidArgumentError("Expected a port number.");
  return Number(text);
}

async function serve(options: ServeOptions): Promise<void> {
  const { listen = [DEFAULT_URL], insecure } = options;
  const dmb = options.dmb ? { host: options.dmbHost, port: options.dmbPort } : undefined;
  const stop = new Promise((resolve) => process.once("SIGINT", resolve).once("SIGTERM", resolve));
  const broker = await Broker.start({ listen, dmb, insecure });
  for (const endpoint of broker.endpoints) console.log(`Listening on ${endpoint}`);
  if (broker.dmbEndpoint) {
    const data = formatAddress({ scheme: "tcp", ...broker.dmbEndpoint });
    console.log(`DMB data on ${data}, signalling on port ${broker.dmbEndpoint.port + 1}`);
  }
  await stop;
  await broker.close();
}

const program = new Command("headrace");
program
  .command("serve")
  .description("run a broker until SIGINT or SIGTERM")
  .option("--listen <url...>", `tcp:// or ipc:// addresses (default: ${DEFAULT_URL})`)
  .option("--dmb", "also open django-message-broker's two ports")
  .addOption(
    new Option("--dmb-host <host>", "their address (default: 127.0.0.1)").implies({ dmb: true }),
  )
  .addOption(
    new Option("--dmb-port <port>", "the first of them (default: 5556; 0 picks a free pair)")
      .argParser(parsePort)
      .implies({ dmb: true }),
  )
  .option("--insecure", "allow addresses beyond loopback, open to anyone who can reach them")
  .action(serve);

program.parseAsync().catch((error: unknown) => {
  console.error(`headrace: ${messageOf(error)}`);
  process.exitCode = 1;
});
