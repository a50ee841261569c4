import { writeFileSync } from "node:fs";
import { Command, InvalidArgumentError } from "commander";
import { drawChart } from "./harness/chart";
import { describeMachine } from "./harness/machine";
import { peerNotes } from "./harness/peers";
import { type Result, runWorkload } from "./harness/run";
import { formatResult, TABLE_HEAD } from "./harness/table";
import { preferring, type Transport } from "./harness/transport";
import type { Workload } from "./harness/workload";
import { WORKLOADS } from "./workloads";
import { LATENCY } from "./workloads/latency";
import { THROUGHPUT } from "./workloads/throughput";

const HEADLINE = ["post/64", "post/objects", "durable/keyed", "durable/objects"];
const CHARTED = new Set([...HEADLINE, ...[...THROUGHPUT, ...LATENCY].map(({ id }) => id)]);
const README_CHART = "docs/benchmark.svg";

interface Flags {
  quick?: boolean;
  json?: boolean;
  rounds?: number;
  alone?: boolean;
  transport?: Transport;
}

function select(names: string[]): Workload[] {
  if (names.length === 0) return WORKLOADS.filter(({ optional }) => !optional);
  return names.flatMap((name) => {
    const chosen = WORKLOADS.filter(({ id }) => id === name || id.startsWith(`${name}/`));
    return chosen.length > 0 ? chosen : program.error(`No workload is named ${name}. See --help.`);
  });
}

function parseRounds(text: string): number {
  if (!/^[1-9]\d?$/.test(text)) throw new InvalidArgumentError("Expected a number from 1 to 99.");
  return Number(text);
}

function parseTransport(text: string): Transport {
  if (text === "unix") return "Unix";
  if (text === "tcp") return "TCP";
  throw new InvalidArgumentError("Expected unix or tcp.");
}

function showProgress(text: string): void {
  if (process.stderr.isTTY) process.stderr.write(`\r\x1b[K${text}`);
  else if (text.endsWith("warming up")) process.stderr.write(`${text}\n`);
}

async function bench(
  names: string[],
  { quick = false, json, rounds, alone, transport }: Flags,
): Promise<void> {
  const workloads = select(names).map((workload) => ({
    ...workload,
    contenders: (transport
      ? preferring(transport, workload.contenders)
      : workload.contenders
    ).filter(({ role }) => !alone || role === "subject"),
  }));
  const machine = describeMachine();
  const versions = Object.entries(machine.versions).map((entry) => entry.join(" "));
  for (const note of peerNotes()) console.error(note);
  if (!json) console.log(`${machine.hardware}\n${versions.join(", ")}\n\n${TABLE_HEAD}`);

  const results: Result[] = [];
  for (const [index, workload] of workloads.entries()) {
    const result = await runWorkload(workload, {
      rounds: rounds ?? (quick ? 1 : 3),
      seconds: quick ? 0.3 : 0.8,
      quick,
      progress: (text) => showProgress(`[${index + 1}/${workloads.length}] ${text}`),
    });
    showProgress("");
    results.push(result);
    if (!json) console.log(formatResult(result));
  }
  if (json) console.log(JSON.stringify({ ...machine, results }, null, 2));

  // The README's chart comes only from a whole run.
  if (quick || alone || transport || names.length > 0) return;
  const captions = [
    "Seen from Node clients, over loopback TCP.",
    `${machine.hardware}; ${versions.slice(0, 3).join(", ")}.`,
  ];
  const charted = [...CHARTED].flatMap((id) => results.filter((result) => result.id === id));
  writeFileSync(README_CHART, drawChart(charted, captions));
  console.error(`Wrote ${README_CHART}`);
}

const listing = WORKLOADS.map(
  ({ id, title, optional }) => `  ${id.padEnd(20)}${title}${optional ? " (only when named)" : ""}`,
);
const program = new Command("npm run bench --")
  .description(
    "Compares Headrace with NATS and Redis, on Unix sockets and loopback TCP. NATS listens only on TCP.",
  )
  .argument("[workloads...]", "ids, or their first parts, such as `latency`")
  .option("--quick", "one short round, to see that it works")
  .option("--alone", "run Headrace without its peers, as for profiling")
  .option("--transport <name>", "only unix or tcp, where a system runs on both", parseTransport)
  .option("--json", "print the results as JSON")
  .option("--rounds <count>", "rounds for each contender (default: 3)", parseRounds)
  .addHelpText("after", `\nWorkloads:\n${listing.join("\n")}`)
  .addHelpText(
    "after",
    "\nThe disk rows store 10 million jobs in TMPDIR. BENCH_DISK_JOBS chooses fewer.\n" +
      "REDIS_BIN and NATS_BIN name the programs to run as redis-server and nats-server.",
  )
  .action(bench);

// Exiting is what ends the servers and clients.
for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => process.exit(130));
program.parseAsync().catch((error: unknown) => {
  console.error(error);
  process.exit(1);
});
