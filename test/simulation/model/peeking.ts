// `peek` shows all that was sent and is unfinished, in order, and nothing else.
import type { PeekedMessage } from "headrace";
import { WALL_OFFSET_MS } from "../world/broker-process";
import { checkFailureOf } from "./dead-letters";
import { type Entry, isDurable, isOnLosslessChannel, mayHaveExpired } from "./ledger";
import type { Action, Program } from "./program";
import {
  freshStarts,
  isFinishedForGood,
  mayHaveFailedForGood,
  mayHaveGoneWithoutAck,
  possibleRedrives,
  wasRepeatedAfter,
} from "./repeats";
import { DEAD_LETTERS, HOLDING_CHANNELS } from "./scenario";
import type { World } from "./world";

const LARGE_BACKLOG_BYTES = 256 * 1024;

export interface Row extends PeekedMessage {
  entry: Entry;
}

/** Undefined if a call fails, or if the broker restarts, which no cursor outlasts. */
async function readPages(program: Program, channel: string, limit: number) {
  const { world, client } = program;
  const { starts } = world.broker;
  const rows: Row[] = [];
  let cursor: number | undefined;
  do {
    program.mostPeeksAtOnce = Math.max(program.mostPeeksAtOnce, ++program.peeks);
    const { value: page } = await program.call(`peek at ${channel} from ${cursor}`, () =>
      client.peek(channel, { limit, cursor }),
    );
    program.peeks--;
    if (!page || world.broker.starts !== starts) return undefined;
    world.check(page.messages.length <= limit, `a peek gave more than ${limit}`);
    world.reach("a peek of several pages", cursor !== undefined);
    rows.push(...page.messages.map((row) => ({ entry: world.ledger.entryOf(row.body), ...row })));
    cursor = page.cursor;
  } while (cursor !== undefined && program.state === "open");
  return cursor === undefined ? rows : undefined;
}

function checkState(world: World, { entry, state, deliveries, dueAt }: Row) {
  const { id, arrivals, delayMs = 0, queuedBy } = entry;
  world.reach(`a peek shows a message as ${state}`);
  const earliestDue = arrivals[0].clock + delayMs;
  if (state !== "delayed") {
    const isDue = earliestDue <= world.broker.machine.clock;
    return world.check(isDue, `message ${id} is ${state} before it is due`);
  }
  // It waits for its next attempt.
  if (deliveries > 0) return;
  const due = Number(dueAt) - WALL_OFFSET_MS;
  const latestDue = (arrivals.length > 1 ? world.ledger.moment : queuedBy!).clock + delayMs;
  world.check(
    delayMs > 0 && due >= earliestDue && due <= latestDue,
    `message ${id} is due at ${due}, and was to be at ${earliestDue}`,
  );
}

/** One that becomes due, or starts afresh, goes to the end and may be on two pages. */
function checkOrder(world: World, rows: Row[]) {
  const lastOfSender = new Map<Program, Entry>();
  for (const { entry } of rows) {
    if (entry.delayMs || possibleRedrives(entry) > 0) continue;
    const last = lastOfSender.get(entry.sender);
    world.check(
      !last ||
        last.id < entry.id ||
        (last === entry ? freshStarts(entry) > 0 : wasRepeatedAfter(entry, last)),
      `a peek shows ${entry.id} after ${last?.id}`,
    );
    lastOfSender.set(entry.sender, entry);
  }
}

/** Whether nothing can have taken a confirmed message from its channel. */
function mustStillWait(entry: Entry) {
  const isKept =
    isDurable(entry) || entry.arrivals.at(-1)!.broker === entry.sender.world.broker.starts;
  const isUntouched = !mayHaveGoneWithoutAck(entry) && !entry.handovers.length;
  return (
    isKept &&
    isUntouched &&
    isOnLosslessChannel(entry) &&
    !mayHaveExpired(entry) &&
    !mayHaveFailedForGood(entry)
  );
}

/** Reads a whole channel, and checks what it shows. */
export async function peek(program: Program, channel: string, limit = 100_000) {
  const { world } = program;
  const { ledger } = world;
  const { starts } = world.broker;
  const confirmed = ledger.entries.filter(
    ({ destination, outcome }) => destination === channel && outcome === "accepted",
  );
  const finished = new Set(ledger.entries.filter(isFinishedForGood));
  const rows = await readPages(program, channel, limit);
  if (!rows) return undefined;

  program.log(`sees ${rows.map(({ entry }) => entry.id)} on ${channel}`);
  for (const { entry, failure } of rows) {
    entry.queuedBy ??= ledger.moment;
    if (channel === DEAD_LETTERS) entry.peekedAsDeadAt = starts;
    checkFailureOf(entry, channel, failure);
    world.check(
      !finished.has(entry) || freshStarts(entry) > 0,
      `a peek shows ${entry.id}, which had finished`,
    );
  }
  if (HOLDING_CHANNELS.includes(channel)) return rows;

  for (const row of rows) {
    world.check(row.entry.destination === channel, `a peek shows ${row.entry.id} on ${channel}`);
    checkState(world, row);
  }
  checkOrder(world, rows);
  const shown = new Set(rows.map(({ entry }) => entry));
  const hidden = confirmed.filter((entry) => !shown.has(entry) && mustStillWait(entry));
  world.check(hidden.length === 0, `a peek does not show ${hidden.map(({ id }) => id)}`);
  const bytes = rows.reduce((sum, { entry }) => sum + entry.padding, 0);
  world.reach(
    "a large backlog in little memory",
    world.scenario.hasLittleMemory && bytes > LARGE_BACKLOG_BYTES,
  );
  return rows;
}

function peekAnywhere(program: Program) {
  const { random, scenario } = program.world;
  const channel = random.chance(0.2)
    ? random.pick(HOLDING_CHANNELS)
    : random.pick(scenario.channels).name;
  return peek(program, channel, random.pick([7, 100, undefined]));
}

export const PEEKING: Action[] = [[3, peekAnywhere]];
