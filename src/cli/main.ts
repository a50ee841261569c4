#!/usr/bin/env node
import { Command } from "commander";
import { DEFAULT_URL } from "../address";
import { Broker } from "../broker/broker";
import { messageOf } from "../errors";

async function serve({ listen = [DEFAULT_URL] }: { listen?: string[] }): Promise<void> {
  const stop = new Promise((resolve) => process.once("SIGINT", resolve).once("SIGTERM", resolve));
  const broker = await Broker.start({ listen });
  for (const endpoint of broker.endpoints) console.log(`Listening on ${endpoint}`);
  await stop;
  await broker.close();
}

const program = new Command("headrace");
program
  .command("serve")
  .description("run a broker until SIGINT or SIGTERM")
  .option("--listen <url...>", `tcp:// or ipc:// addresses (default: ${DEFAULT_URL})`)
  .action(serve);

program.parseAsync().catch((error: unknown) => {
  console.error(`headrace: ${messageOf(error)}`);
  process.exitCode = 1;
});
