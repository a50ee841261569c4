// `redrive` takes the oldest dead letters, and as many as it says. The audit sees that they arrive.
import type { RedriveOptions } from "headrace";
import type { Redrive } from "./ledger";
import { peek, type Row } from "./peeking";
import type { Action, Program } from "./program";
import { removalsOf } from "./removals";
import { DEAD_LETTERS, SET_ASIDE } from "./scenario";
import { fillLane } from "./sending";
import type { World } from "./world";

/** A message may fail again, and each member's copy of a group message may fail. */
const letterOf = ({ entry, failure }: Row) =>
  `${entry.id} ${failure?.channel} ${Number(failure?.at)}`;

/** New dead letters may have come between the two peeks, and some of them may have been moved. */
function checkTaken(
  world: World,
  options: RedriveOptions,
  moved: number,
  before: Row[],
  after: Row[],
) {
  const { to, only, from } = options;
  const isChosen = (row: Row) =>
    (only === undefined || only === row.key || only === row) &&
    (!from || from === row.failure!.channel);
  const movable = before.filter((row) => (to || row.entry.kind === "channel") && isChosen(row));
  // Only a full channel stops it short of its limit.
  const mayStopShort = !to || world.broker.disk?.hasBeenFull || world.scenario.hasLittleMemory;
  world.check(
    moved >= Math.min(movable.length, options.limit ?? Infinity) || mayStopShort,
    `a redrive moved ${moved} of ${movable.length}`,
  );
  // It passes over the rest of a lane that is full.
  const kept = new Set(after.map(letterOf));
  const mayBeFull = ({ lane }: Row) => !to && lane && world.scenario.limits.lanes?.capacity;
  const laneOf = ({ entry }: Row) => `${entry.destination} ${entry.lane}`;
  const full = new Set<string>();
  const fitting = movable.filter((row) => {
    if (mayBeFull(row) && kept.has(letterOf(row))) full.add(laneOf(row));
    return !full.has(laneOf(row));
  });
  const taken = new Set(fitting.slice(0, moved));
  world.reach(
    "a redrive passes over a full lane",
    [...taken].some((row, index) => row !== movable[index]),
  );
  const left = before.filter((row) => !taken.has(row)).map(letterOf);
  const found = after.slice(0, left.length).map(letterOf);
  const added = after
    .slice(left.length)
    .filter(({ entry }) => entry.kind === "channel")
    .map(letterOf);
  world.check(
    String(found) === String(left) && ![...taken].some((row) => added.includes(letterOf(row))),
    `a redrive of ${moved} from [${before.map(letterOf)}] left [${after.map(letterOf)}]`,
  );
  world.reach(`a redrive ${to ? "to another channel" : "to where they failed"}`, taken.size > 0);
  world.reach("a redrive of only some", only !== undefined && taken.size > 0 && left.length > 0);
  world.reach(
    "a redrive of one channel's",
    from !== undefined && taken.size > 0 && left.length > 0,
  );
  world.reach("a redrive that stops short", taken.size < movable.length);
}

async function redrive(program: Program) {
  const { world, client } = program;
  const { random, ledger, broker } = world;
  const { starts } = broker;
  const earlier = ledger.redrives.length;
  const isFirstInLine = ledger.redrives.every(({ moved }) => moved !== undefined);
  const before = await peek(program, DEAD_LETTERS);
  if (!before?.length || program.state !== "open" || world.isDraining) return;

  const fills = before[0].lane && world.scenario.limits.lanes?.capacity && random.chance(0.5);
  if (fills) fillLane(program, before[0].entry);
  const chosen = random.pick(before);
  const options = {
    to: fills ? undefined : random.pick([undefined, undefined, SET_ASIDE]),
    limit: random.pick([undefined, 1, 5]),
    only: fills ? undefined : random.pick([undefined, undefined, chosen, chosen.key]),
    from: random.pick([undefined, undefined, random.pick(before).failure!.channel]),
  };
  const label = JSON.stringify({ ...options, only: options.only && chosen.entry.id });
  const record: Redrive = { to: options.to };
  ledger.redrives.push(record);
  const { only, ...others } = options;
  const { value: moved } = await program.call(`redrive ${label}`, () =>
    client.redrive(DEAD_LETTERS, only ? options : others),
  );
  if (moved === undefined) return;
  Object.assign(record, { moved, endedAt: ledger.moment.at });
  program.log(`has redriven ${moved}`);
  world.check(moved <= (options.limit ?? Infinity), `a redrive moved ${moved}, past its limit`);

  const after = program.state === "open" && (await peek(program, DEAD_LETTERS));
  const wasAlone = isFirstInLine && ledger.redrives.length === earlier + 1 && !world.isDraining;
  const mayHaveShrunk = before.some(({ entry }) => entry.lateAcks + removalsOf(entry).length > 0);
  if (after && wasAlone && !mayHaveShrunk && broker.starts === starts)
    checkTaken(world, options, moved, before, after);
}

export const REDRIVING: Action[] = [[3, redrive]];
