// `get`, `remove`, purges, and redrives of a delayed job.
import type { Entry } from "./ledger";
import { checkRows, mustStillWait, peek, type Row, rowOf } from "./peeking";
import type { Action, Program } from "./program";
import { covers, type Removal } from "./removals";
import { freshStarts, hasLeft } from "./repeats";
import { DEAD_LETTERS, SET_ASIDE, SHARED_KEYS } from "./scenario";
import { pickKeyed, sendAgain, sendPair } from "./sending";

type Target = Pick<Removal, "channel" | "entry" | "key" | "isMove">;

/** Makes a call that takes jobs from a channel, and checks how many it says that it took. */
async function take(program: Program, label: string, target: Target, call: () => Promise<number>) {
  const { world, machine } = program;
  const { ledger, broker } = world;
  const { starts } = broker;
  const removal: Removal = { ...target, calledAt: machine.now };
  const confirmed = ledger.entries.filter(
    (entry) => entry.acceptedAt !== undefined && covers(removal, entry),
  );
  const left = new Set(confirmed.filter(hasLeft));
  ledger.removals.push(removal);
  const { value: count } = await program.call(label, call);
  if (count === undefined) return undefined;
  program.log(`has taken ${count} by ${label}`);

  // What they would be without this call.
  removal.count = 0;
  const isOnOwnChannel = ({ destination }: Entry) => destination === target.channel;
  const waiting = confirmed.filter((entry) => isOnOwnChannel(entry) && mustStillWait(entry));
  const candidates = ledger.entries.filter(
    (entry) =>
      covers(removal, entry) &&
      entry.arrivals.length > 0 &&
      (!left.has(entry) || freshStarts(entry) > 0),
  );
  Object.assign(removal, { count, endedAt: machine.now });
  // An id does not outlast both a job's coming due and a restart, or its starting afresh.
  const mayBeStale = ({ delayMs, deferrals }: Entry) =>
    !!target.entry && (deferrals.length > 0 || (!!delayMs && broker.starts > 1));
  const sure = waiting.filter((entry) => !mayBeStale(entry));
  if (target.isMove) return count;
  world.check(count > 0 || sure.length === 0, `${label} missed ${sure.map(({ id }) => id)}`);
  world.check(count === 0 || candidates.length > 0, `${label} found what was not there`);

  for (const entry of confirmed.filter(isOnOwnChannel)) {
    if (target.entry && count === 0) continue;
    const isStored = count > 0 && broker.starts === starts;
    entry.goneBy ??= { ...ledger.moment, at: Math.max(machine.now, broker.machine.now), isStored };
    if (sure.includes(entry)) entry.keyFreedAt = machine.now;
  }
  const freed = sure.findLast(({ key }) => key);
  if (freed && program.state === "open" && !world.isDraining)
    machine.setTimer(() => program.state === "open" && sendAgain(program, freed), 1);
  return count;
}

function purge(program: Program) {
  const channel = "purged";
  return take(program, "purge", { channel }, () => program.client.purge(channel));
}

function removeByKey(program: Program, channel: string, key: string) {
  return take(program, `remove of ${key} from ${channel}`, { channel, key }, async () =>
    Number(await program.client.remove(channel, key)),
  );
}

async function removeRow(program: Program, channel: string, row: Row) {
  const { entry } = row;
  const count = await take(
    program,
    `remove of ${entry.id} from ${channel}`,
    { channel, entry },
    async () => Number(await program.client.remove(channel, row)),
  );
  program.world.reach("a peeked job is removed", count === 1 && channel !== DEAD_LETTERS);
  program.world.reach("a dead letter is removed", count === 1 && channel === DEAD_LETTERS);
}

async function removeKeyed(program: Program) {
  const { channel, key } = pickKeyed(program);
  program.world.reach(
    "a job is removed by its key",
    (await removeByKey(program, channel, key)) === 1,
  );
}

/** With a disk, the jobs may be set aside for a subscriber just then, and both are taken back. */
export async function removeJustSent(program: Program) {
  const { random, scenario } = program.world;
  const [channel, key] = [random.pick(scenario.channels).name, random.pick(SHARED_KEYS)];
  await sendPair(program, channel, key);
  if (program.state === "open") await removeByKey(program, channel, key);
}

async function removePeeked(program: Program) {
  const { world } = program;
  const { random, scenario } = world;
  const channel = random.chance(0.3) ? DEAD_LETTERS : random.pick(scenario.channels).name;
  const rows = await peek(program, channel);
  if (!rows?.length || program.state !== "open" || world.isDraining) return;
  await removeRow(program, channel, random.pick(rows));
}

/** It gives the latest job with the key. */
async function get(program: Program) {
  const { world, client } = program;
  const { channel, key } = pickKeyed(program);
  const confirmed = world.ledger.entries.filter(
    (entry) => entry.key === key && entry.destination === channel && entry.acceptedAt !== undefined,
  );
  const left = new Set(confirmed.filter(hasLeft));
  const calledAt = program.machine.now;
  const { starts } = world.broker;
  const { value, error } = await program.call(`get of ${key} from ${channel}`, () =>
    client.get(channel, key),
  );
  if (error || world.broker.starts !== starts) return;
  const row = value && rowOf(world, value);
  const isLater = ({ sentAt }: Entry) =>
    !row || (sentAt > (row.entry.acceptedAt ?? Infinity) && freshStarts(row.entry) === 0);
  const missed = confirmed.find((entry) => isLater(entry) && mustStillWait(entry));
  world.check(!missed, `a get of ${key} gave ${row?.entry.id}, and not ${missed?.id}`);
  if (!row) return;
  world.check(row.key === key, `a get of ${key} gave ${row.key}`);
  checkRows(world, channel, [row], left, calledAt);
  world.reach("a get finds a job");
  if (world.random.chance(0.3) && program.state === "open" && !world.isDraining)
    await removeRow(program, channel, row);
}

/** A job that a redrive moves is due when it was. */
async function moveDelayed(program: Program) {
  const { world, client } = program;
  const channel = world.random.pick(world.scenario.channels).name;
  const { starts } = world.broker;
  const row = (await peek(program, channel, undefined, "delayed"))?.at(-1);
  if (!row || program.state !== "open" || world.isDraining) return;
  const { entry } = row;
  const deals = entry.deals.length;
  const moved = await take(
    program,
    `redrive of ${entry.id}`,
    { channel, entry, isMove: true },
    () => client.redrive(channel, { only: row, to: SET_ASIDE }),
  );
  if (!moved || program.state !== "open") return;
  const after = (await peek(program, SET_ASIDE))?.find((other) => other.entry === entry);
  const isStillDelayed = world.broker.wallClock < Number(row.dueAt) && entry.deals.length === deals;
  if (!isStillDelayed || !after || world.broker.starts !== starts || freshStarts(entry) > 0) return;
  world.check(
    Number(after.dueAt) === Number(row.dueAt) ||
      (entry.deferrals.length + entry.deals.length > 0 && after.state === "delayed"),
    `a redrive changed when ${entry.id} is due`,
  );
  world.reach("a redrive keeps a delay");
}

export const REMOVING: Action[] = [
  [2, purge],
  [3, removeKeyed],
  [1, removeJustSent],
  [1, removePeeked],
  [3, get],
  [1, moveDelayed],
];
