// `peek` shows all that was sent and is unfinished, in order, and nothing else.
import type { MessageState, PeekedMessage } from "headrace";
import { WALL_OFFSET_MS } from "../world/broker-process";
import { checkFailureOf } from "./dead-letters";
import { checkDetails } from "./handovers";
import { isFirm } from "./holder";
import { checkLanesFit } from "./lane-capacity";
import { type Entry, isDurable, isOnLosslessChannel, mayHaveExpired } from "./ledger";
import { checkHeldBack } from "./limits";
import type { Action, Program } from "./program";
import { mayHaveBeenRemoved, wasRemovedBefore } from "./removals";
import {
  freshStarts,
  hasLeft,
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

export function rowOf({ ledger }: World, message: PeekedMessage): Row {
  return { entry: ledger.entryOf(message.body), ...message };
}

/** Undefined if a call fails, or if the broker restarts, which no cursor outlasts. */
async function readPages(program: Program, channel: string, limit: number, state?: MessageState) {
  const { world, client } = program;
  const { starts } = world.broker;
  const rows: Row[] = [];
  let cursor: number | undefined;
  do {
    program.mostPeeksAtOnce = Math.max(program.mostPeeksAtOnce, ++program.peeks);
    const { value: page } = await program.call(`peek at ${channel} from ${cursor}`, () =>
      client.peek(channel, { limit, cursor, state }),
    );
    program.peeks--;
    if (!page || world.broker.starts !== starts) return undefined;
    world.check(page.messages.length <= limit, `a peek gave more than ${limit}`);
    world.reach("a peek of several pages", cursor !== undefined);
    rows.push(...page.messages.map((row) => rowOf(world, row)));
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
  if (deliveries > 0 || entry.deferrals.length + possibleRedrives(entry) > 0) return;
  // So does one whose worker died, though that may have cost it no attempt.
  if (
    world.ledger.lastAbsenceAt >= arrivals[0].at + delayMs &&
    earliestDue <= world.broker.machine.clock
  )
    return;
  const due = Number(dueAt) - WALL_OFFSET_MS;
  const latestDue = (arrivals.length > 1 ? world.ledger.moment : queuedBy!).clock + delayMs;
  world.check(
    delayMs > 0 && due >= earliestDue && due <= latestDue,
    `message ${id} is due at ${due}, and was to be at ${earliestDue}`,
  );
}

/**
 * One that becomes due, or starts afresh, goes to the end and may be on two pages. A replacement may
 * have the place of an older job.
 */
function checkOrder(world: World, rows: Row[]) {
  const lastOfSender = new Map<string, Entry>();
  for (const { entry } of rows) {
    if (entry.delayMs || entry.replaces || entry.deferrals.length + possibleRedrives(entry) > 0)
      continue;
    // A client gathers its posts by lane, and a full lane lets the sends of others pass.
    const line = `${entry.sender.name} ${entry.lane}`;
    const last = lastOfSender.get(line);
    world.check(
      !last ||
        last.id < entry.id ||
        (last === entry ? freshStarts(entry) > 0 : wasRepeatedAfter(entry, last)),
      `a peek shows ${entry.id} after ${last?.id}`,
    );
    lastOfSender.set(line, entry);
  }
}

/** Whether nothing can have taken a confirmed message from its channel. */
export function mustStillWait(entry: Entry) {
  const isKept =
    isDurable(entry) || entry.arrivals.at(-1)!.broker === entry.sender.world.broker.starts;
  const isUntouched = !mayHaveGoneWithoutAck(entry) && !entry.handovers.length;
  return (
    isKept &&
    isUntouched &&
    (isOnLosslessChannel(entry) || entry.destination === "purged") &&
    !mayHaveBeenRemoved(entry) &&
    !mayHaveExpired(entry) &&
    !mayHaveFailedForGood(entry)
  );
}

/** `left` had finished before the call was made. */
export function checkRows(
  world: World,
  channel: string,
  rows: Row[],
  left: Set<Entry>,
  calledAt: number,
) {
  for (const row of rows) {
    const { entry } = row;
    entry.queuedBy ??= world.ledger.moment;
    if (channel === DEAD_LETTERS) entry.peekedAsDeadAt = world.broker.starts;
    checkFailureOf(entry, channel, row.failure);
    checkDetails(entry, row);
    world.check(
      !left.has(entry) || freshStarts(entry) > 0,
      `a peek shows ${entry.id}, which had finished`,
    );
    if (HOLDING_CHANNELS.includes(channel)) continue;
    world.check(entry.destination === channel, `a peek shows ${entry.id} on ${channel}`);
    world.check(!wasRemovedBefore(entry, calledAt), `a peek shows ${entry.id}, which was removed`);
    checkState(world, row);
    checkHeldBack(row, calledAt);
  }
}

/** Whether it was in this state on its channel all the while since `since`. */
function mustBeShown(entry: Entry, state: MessageState | undefined, since: number) {
  const { world } = entry.sender;
  const isHeld = entry.deals.some(
    (deal) =>
      deal.source === entry.destination && deal.at < since && isFirm(deal) && !deal.wasInDoubt,
  );
  if (
    isHeld &&
    !mayHaveBeenRemoved(entry) &&
    !entry.lateAcks &&
    (state ?? "inFlight") === "inFlight"
  )
    return true;
  if (state === "inFlight" || !mustStillWait(entry)) return false;
  if (state === "delayed")
    return entry.arrivals[0].clock + (entry.delayMs ?? 0) > world.broker.machine.clock;
  const isUndealt = !entry.delayMs && !entry.deals.length && !isDurable(entry);
  return !state || (isUndealt && world.scenario.faults === "none");
}

/** Reads a whole channel, or all that is in one state, and checks what it shows. */
export async function peek(
  program: Program,
  channel: string,
  limit = 100_000,
  state?: MessageState,
) {
  const { world } = program;
  const { ledger } = world;
  const calledAt = program.machine.now;
  const confirmed = ledger.entries.filter(
    ({ destination, outcome }) => destination === channel && outcome === "accepted",
  );
  const left = new Set(ledger.entries.filter(hasLeft));
  const rows = await readPages(program, channel, limit, state);
  if (!rows) return undefined;

  program.log(`sees ${rows.map(({ entry }) => entry.id)} on ${channel} ${state ?? ""}`);
  checkRows(world, channel, rows, left, calledAt);
  if (state) {
    world.check(
      rows.every((row) => row.state === state),
      `a peek shows more than is ${state}`,
    );
    world.reach(`a peek for ${state} messages`, rows.length > 0);
  }
  if (HOLDING_CHANNELS.includes(channel)) return rows;

  checkOrder(world, rows);
  if (rows.length < limit && channel !== "latest") checkLanesFit(world, rows);
  const shown = new Set(rows.map(({ entry }) => entry));
  const hidden = confirmed.filter(
    (entry) => !shown.has(entry) && mustBeShown(entry, state, calledAt),
  );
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
  const state = random.chance(0.4)
    ? random.pick(["queued", "delayed", "inFlight"] as const)
    : undefined;
  return peek(program, channel, random.pick([7, 100, undefined]), state);
}

export const PEEKING: Action[] = [[3, peekAnywhere]];
