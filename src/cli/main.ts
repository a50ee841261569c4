#!/usr/bin/env node
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { Command, CommanderError, Option } from "commander";
import { HeadraceError, messageOf } from "../api/errors";
import { likelyMeant } from "../util/spelling";
import { delay, milliseconds, type Schema, timeout, ttl, wholeNumber } from "../util/checks";
import { MESSAGE_STATES } from "../wire/job-options";
import { dashboard } from "./dashboard";
import { EXIT, exitCodeOf, from, InputError } from "./failure";
import { channels, groups, purge, stats } from "./inspect";
import { peek, redrive } from "./jobs";
import { keygen } from "./keygen";
import { remove, retry, show } from "./one-job";
import { pause, resume } from "./pause";
import { receive, subscribe } from "./receive";
import { salvage } from "./salvage";
import { request, send } from "./send";
import { serve } from "./serve";
import { addFlags, warnOfUnknownVariables } from "./settings";
import { BROKER_SETTINGS, CLIENT_SETTINGS } from "./settings-table";
import { log, safeToShow } from "./terminal";
import { top } from "./top";
import { duration, integer, signedInteger, type Unit } from "./units";
import { inShellTerms } from "./wording";

const EPILOGUE = `
Examples:
  headrace serve --config headrace.json --metrics
  headrace send jobs --json '{"id": 1}'
  headrace send jobs --lane acme --priority -5 report
  headrace receive jobs --count 1
  headrace peek jobs.failed --count 10
  headrace retry jobs.failed order-7
  headrace redrive jobs.failed

Exit codes: 0 done, 1 failed, 2 bad flags or input, 3 no broker, 4 no answer.`;

function quantity(flag: string, unit: Unit, range: Schema<number>, help: string): Option {
  return new Option(`${flag} <${unit.name}>`, help).argParser((text) =>
    from(flag, () => {
      const parsed = range.safeParse(unit.parse(text));
      if (!parsed.success) throw new InputError(parsed.error.issues[0]!.message);
      return parsed.data;
    }),
  );
}

const priority = wholeNumber(-10, 10);

const count = (help: string): Option =>
  quantity("--count", integer, wholeNumber(1, Number.MAX_SAFE_INTEGER), help);

/** In place of commander's own guesses, which are made from too far away. */
function withGuess(error: string, command: Command): string {
  const [, kind, given = ""] = /^error: unknown (option|command) '([^'=]*)/.exec(error) ?? [];
  if (!kind) return error;
  const known =
    kind === "command"
      ? command.commands.map((each) => each.name())
      : command
          .createHelp()
          .visibleOptions(command)
          .flatMap(({ long }) => long ?? []);
  const meant = likelyMeant(given, known);
  return meant ? `${error}(Did you mean ${meant}?)\n` : error;
}

let subcommand: Command | undefined;
const manifest = readFileSync(join(__dirname, "../../package.json"), "utf8");
const program: Command = new Command("headrace")
  .description("Run a Headrace message broker, or talk to one.")
  .version((JSON.parse(manifest) as { version: string }).version)
  .enablePositionalOptions()
  .addHelpText("after", EPILOGUE)
  .configureOutput({
    outputError: (text, write) =>
      write(
        withGuess(text, subcommand ?? program)
          .split("\n")
          .map(safeToShow)
          .join("\n"),
      ),
  })
  .showSuggestionAfterError(false)
  .hook("preSubcommand", (_, chosen) => void (subcommand = chosen))
  .exitOverride()
  .hook("preAction", warnOfUnknownVariables);

function clientCommand(usage: string, description: string, json: string): Command {
  const command = program.command(usage).description(description);
  addFlags(command.optionsGroup("Connection:"), CLIENT_SETTINGS);
  return command.optionsGroup("Options:").option("--json", json);
}

function sendingCommand(usage: string, description: string): Command {
  return clientCommand(usage, description, "parse each body as JSON").addOption(
    new Option("--text", "send each body as a string (the default)").conflicts("json"),
  );
}

function receivingCommand(usage: string, description: string): Command {
  return clientCommand(usage, description, "print each body as JSON (the default)")
    .addOption(new Option("--text", "print strings unquoted").conflicts(["json", "envelope"]))
    .option(
      "--envelope",
      "print {channel, group, deliveries, key, sentAt, body}, and any lane, priority or failure",
    )
    .addOption(count("stop after this many; unlike `| head`, it takes no more"))
    .addOption(quantity("--timeout", duration, timeout, "stop when none comes for this long"));
}

function jobCommand(name: string, description: string, json: string): Command {
  return clientCommand(`${name} <channel> [key]`, description, json).option(
    "--id <id>",
    "in place of a key: the job's id, from `headrace peek`",
  );
}

addFlags(
  program
    .command("serve")
    .description("run a broker until SIGINT or SIGTERM")
    .option("--config <file>", "a JSON file of options; variables override it, and flags both")
    .option("--check", "check the options and exit")
    .option("--json", "print the addresses as JSON"),
  BROKER_SETTINGS,
).action(serve);

sendingCommand("send <channel> [body...]", "send each body, or else each line of standard input")
  .option("--group", "send to the group of that name")
  .addOption(quantity("--ttl", duration, ttl, "how long the messages live"))
  .addOption(
    quantity("--delay", duration, delay, "how long until the messages are due").conflicts("group"),
  )
  .addOption(
    new Option("--key <text>", "queue the one body only if no job has this key").conflicts("group"),
  )
  .option("--replace", "with --key: take the place of the waiting job with that key")
  .addOption(
    new Option("--lane <text>", "send in this lane, such as a tenant's id").conflicts("group"),
  )
  .addOption(
    quantity(
      "--priority",
      signedInteger,
      priority,
      "from -10 to 10; higher goes first (default: 0)",
    ).conflicts("group"),
  )
  .option("--no-wait", "fail if the channel or lane is full, instead of waiting for room")
  .action(send);

receivingCommand("receive <channel>", "take messages, and print them as JSON lines").action(
  receive,
);

sendingCommand("request <channel> [body]", "call a responder, and print its replies as JSON lines")
  .addOption(quantity("--timeout", duration, timeout, "the wait for each reply (default: 5s)"))
  .action(request);

receivingCommand("subscribe <group>", "print what a group is sent; a final * is a prefix").action(
  subscribe,
);

clientCommand(
  "peek <channel>",
  "print a channel's messages, and take none",
  "print JSON lines (the default)",
)
  .addOption(count("stop after this many"))
  .addOption(
    new Option("--state <state>", "print only those in this state").choices(MESSAGE_STATES),
  )
  .action(peek);

jobCommand("show", "print one job, and leave it there", "print JSON (the default)").action(show);
jobCommand("remove", "remove one job, even if it is running", "print JSON").action(remove);
jobCommand("retry", "move one dead letter back to where it failed", "print JSON").action(retry);

clientCommand("redrive <channel>", "move dead letters back to where each one failed", "print JSON")
  .option("--to <channel>", "move any waiting messages, to this channel")
  .option("--only <key>", "move only the messages with this key")
  .option("--from <channel>", "move only the dead letters that failed on this channel")
  .addOption(count("move at most this many"))
  .action(redrive);

clientCommand("pause <channel>", "stop a channel's deliveries; sends go on", "print JSON").action(
  pause,
);
clientCommand("resume <channel>", "end a channel's pause", "print JSON").action(resume);

clientCommand("stats", "print the broker's counters", "print JSON").action(stats);
clientCommand("channels [pattern]", "list channels", "print JSON lines").action(channels);
clientCommand("groups [pattern]", "list groups", "print JSON lines").action(groups);

clientCommand("purge [name]", "remove a channel's messages", "print JSON")
  .option("--all", "remove every message and group, or those that match the name as a pattern")
  .action(purge);

clientCommand("top [pattern]", "watch rates, depths, drops and slow consumers", "print JSON lines")
  .addOption(quantity("--interval", duration, milliseconds(10), "between views (default: 1s)"))
  .addOption(count("print this many views, and stop"))
  .action(top);

clientCommand("dashboard", "serve a web page that shows a broker", "print its address as JSON")
  .option("--host <host>", "the address to listen on (default: 127.0.0.1)")
  .addOption(
    quantity("--port", integer, wholeNumber(0, 65535), "0 picks a free one (default: 9465)"),
  )
  .option("--insecure", "allow an address beyond loopback, without encryption")
  .action(dashboard);

program
  .command("keygen")
  .description("make a key pair, and print it as JSON")
  .option("--out <file>", "write it to a new private file, and print only the public key")
  .option("--json", "with --out: print the public key as JSON")
  .action(keygen);

program
  .command("salvage <dir> <new-dir>")
  .description("copy what can be read of a damaged data directory, and say what cannot")
  .action(salvage);

async function main(): Promise<void> {
  // Each write hears of its own failure, and a broker outlives the reader of its log.
  for (const stream of [process.stdout, process.stderr]) stream.on("error", () => {});
  try {
    await program.parseAsync();
  } catch (error) {
    if (error instanceof CommanderError) {
      process.exitCode = error.exitCode === 0 ? 0 : EXIT.badInput;
      return;
    }
    const isResponders = error instanceof HeadraceError && error.code === "REMOTE_ERROR";
    log(isResponders ? error.message : inShellTerms(messageOf(error)));
    process.exitCode = exitCodeOf(error);
  }
  // What is left is output that a signal gave up on, and it would keep the process alive.
  if (process.stdout.writableLength > 0) process.exit();
}

void main();
