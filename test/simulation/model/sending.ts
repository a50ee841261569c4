// Sends, posts and memberships.
import type { ReplaceResult, SendResult } from "headrace";
import type { Random } from "../world/random";
import { isFirm } from "./holder";
import { recordKeyedResult, recordReplacement } from "./keys";
import { checkRoomInLane } from "./lane-capacity";
import type { Entry } from "./ledger";
import { type Action, type Program, WAITING_CODES } from "./program";
import {
  GROUPS,
  LANES,
  limitsStarts,
  LONG_TTL_MS,
  MAX_BODY_BYTES,
  PRIORITIES,
  SHARED_KEYS,
} from "./scenario";

function chooseLanes(random: Random): Pick<Entry, "lane" | "priority">[] {
  return Array.from({ length: random.pick([1, 1, 3]) }, () => ({
    lane: random.pick(LANES),
    priority: random.pick(PRIORITIES),
  }));
}

function choose(program: Program, toGroup: boolean, mayWait: boolean) {
  const { random, scenario, programs } = program.world;
  const inbox = random.chance(0.15) ? random.pick(programs).inbox : undefined;
  const isJob = !toGroup && random.chance(0.35);
  // Long delays, one after another through a small channel, would outlast the drain.
  const delaysMs = mayWait ? [1, 20] : [1, 50, 1000, 10_000];
  return {
    destination: toGroup ? random.pick(GROUPS) : (inbox ?? random.pick(scenario.channels).name),
    ttlMs: random.chance(0.25) ? random.pick([20, 300, 3000]) : undefined,
    delayMs: isJob && random.chance(0.4) ? random.pick(delaysMs) : undefined,
    mayWait,
    hasKeys: isJob && random.chance(0.7),
    shareOfSharedKeys: 0.4,
    fixedKey: undefined as string | undefined,
    replaces: undefined as true | undefined,
    shareOfLarge: random.pick(scenario.hasLittleMemory ? [0, 0.3, 1] : [0, 0, 0, 0, 0, 0.2]),
    // A limit would take too long over the backlog of long runs.
    count: random.pick([1, 1, 1, 3, 8, limitsStarts(scenario.limits) ? 8 : 40]),
    /** Its messages take these in turn. */
    lanes: scenario.hasLanes && !toGroup ? chooseLanes(random) : [{}],
  };
}

type Choice = ReturnType<typeof choose>;

function enter(program: Program, choice: Choice) {
  const { destination, ttlMs = LONG_TTL_MS, delayMs, hasKeys, shareOfLarge, mayWait } = choice;
  const { random, ledger } = program.world;
  const padding = random.chance(shareOfLarge) ? random.pick([2000, 4000, MAX_BODY_BYTES]) : 0;
  const kind = GROUPS.includes(destination) ? "group" : "channel";
  const sharedKey = random.chance(choice.shareOfSharedKeys) ? random.pick(SHARED_KEYS) : undefined;
  const ownKey = hasKeys ? (sharedKey ?? `own ${ledger.entries.length}`) : undefined;
  const key = choice.fixedKey ?? ownKey;
  const fields = { kind, sender: program, destination, ttlMs, delayMs, key, mayWait } as const;
  const lane = choice.lanes[ledger.entries.length % choice.lanes.length];
  return ledger.add({ ...fields, ...lane, replaces: choice.replaces }, padding);
}

function jobOptionsOf({ delayMs, key, replaces, lane, priority }: Entry) {
  return { delayMs, key, replace: replaces, lane, priority };
}

export function send(program: Program, toGroup = false, count?: number) {
  const { world } = program;
  // A handler that waits for room in its own channel would wait for itself.
  const wait = !toGroup && count === undefined && world.random.chance(0.4);
  const choice = choose(program, toGroup, wait);
  return sendAll(program, { ...choice, count: count ?? choice.count });
}

export function sendWithOwnKeys(program: Program) {
  const choice = choose(program, false, false);
  return sendAll(program, { ...choice, hasKeys: true, shareOfSharedKeys: 0, count: 2 });
}

/** Jobs that run or were just sent are where removals and replacements go wrong, so they are not left to chance. */
export function pickKeyed({ world }: Program) {
  const { random, ledger, scenario } = world;
  const keyed = ledger.entries
    .slice(-300)
    .filter(
      ({ key, destination, queuedBy }) =>
        key && queuedBy && scenario.channels.some(({ name }) => name === destination),
    );
  const held = keyed.filter(({ deals }) => deals.some((deal) => deal.ack && isFirm(deal)));
  const running = held.filter(({ deals }) => deals.at(-1)!.handover);
  const entry: Entry | undefined = random.pick(random.pick([running, running, held, keyed]));
  return {
    channel: entry?.destination ?? random.pick(scenario.channels).name,
    key: entry?.key ?? random.pick(SHARED_KEYS),
  };
}

function chooseReplacement(program: Program, mayWait: boolean): Choice {
  const { channel: destination, key: fixedKey } = pickKeyed(program);
  const count = program.world.random.pick([1, 1, 1, 3]);
  return { ...choose(program, false, mayWait), destination, fixedKey, replaces: true, count };
}

/** Sends a job with the key that another has just had. */
export function sendAgain(program: Program, { destination, key: fixedKey }: Entry) {
  return sendAll(program, { ...choose(program, false, false), destination, fixedKey, count: 1 });
}

export function replace(program: Program) {
  return sendAll(program, chooseReplacement(program, program.world.random.chance(0.2)));
}

/** Sends a job with this key, behind another. */
export function sendPair(program: Program, destination: string, fixedKey: string) {
  const choice = { ...choose(program, false, false), destination, delayMs: undefined, count: 1 };
  void sendAll(program, choice);
  return sendAll(program, { ...choice, fixedKey, replaces: true });
}

/** Sends more to one lane than it has room for, and later one message to a lane of its own. */
export async function overfillLane(program: Program) {
  const { world, machine } = program;
  const choice = { ...choose(program, false, true), ttlMs: undefined, hasKeys: false };
  void sendAll(program, { ...choice, lanes: [{ lane: LANES[0] }], count: 5 });
  await machine.sleep(world.random.pick([50, 1000]));
  const lanes = [{ lane: `own ${world.ledger.entries.length}` }];
  if (program.state === "open" && !world.isDraining)
    await sendAll(program, { ...choice, lanes, count: 1 });
}

/** Fills the lane that another was in, for a while. */
export function fillLane(program: Program, { destination, lane }: Entry) {
  const count = program.world.scenario.limits.lanes!.capacity!;
  const choice = { ...choose(program, false, false), destination, delayMs: 1000, hasKeys: false };
  void sendAll(program, { ...choice, lanes: [{ lane }], count });
}

/** Sends a run of jobs for one lane, so that some wait behind one that runs. */
export function sendToOneLane(program: Program) {
  const choice = choose(program, false, false);
  return sendAll(program, { ...choice, lanes: [{ lane: LANES[0] }], count: 3 });
}

export function sendBacklog(program: Program, destination: string) {
  const choice = { ...choose(program, false, false), destination, delayMs: undefined };
  return sendAll(program, { ...choice, ttlMs: undefined, count: 8 });
}

export function sendLarge(program: Program) {
  return sendAll(program, { ...choose(program, false, false), shareOfLarge: 1, count: 12 });
}

function sendAll(program: Program, choice: Choice) {
  const { client } = program;
  const { destination, ttlMs, mayWait: wait, count } = choice;
  const toGroup = GROUPS.includes(destination);
  const signal = program.maybeSignal(0.15, 500);
  const sendOne = async () => {
    const { entry, body } = enter(program, choice);
    const options = { ttlMs, wait, ...jobOptionsOf(entry) };
    const { value, error } = await program.call<SendResult | void>(
      `send ${entry.id} to ${destination} ${JSON.stringify(options)}`,
      () =>
        toGroup
          ? client.groupSend(destination, body, { ttlMs, signal })
          : client.send(destination, body, { ...options, signal }),
      wait ? WAITING_CODES : ["CHANNEL_FULL", "MESSAGE_TOO_LARGE"],
    );
    entry.outcome = error?.code ?? "accepted";
    if (entry.replaces && !error) recordReplacement(entry, value as ReplaceResult);
    else if (entry.key && !error) recordKeyedResult(entry, value as SendResult);
    if (entry.outcome === "accepted") {
      entry.acceptedAt = program.machine.now;
      entry.acceptedBy = program.world.broker.machine.clock;
    }
    checkRoomInLane(entry, error);
    return entry.outcome;
  };
  return Promise.all(Array.from({ length: count }, sendOne));
}

/** Posts to this many destinations in turn. */
function post(program: Program, toGroup: boolean, destinations = 1) {
  // A post does not say if it was a duplicate, so its key is its own.
  const choices = Array.from({ length: destinations }, () => ({
    ...choose(program, toGroup, !toGroup),
    shareOfSharedKeys: 0,
  }));
  postAll(program, choices);
}

function postAll(program: Program, choices: Choice[]) {
  const destinations = choices.length;
  const toGroup = GROUPS.includes(choices[0].destination);
  for (let index = 0; index < choices[0].count * destinations; index++) {
    const choice = choices[index % destinations];
    const { destination, ttlMs } = choice;
    const { entry, body } = enter(program, choice);
    const options = toGroup ? { ttlMs } : { ttlMs, ...jobOptionsOf(entry) };
    program.log(`posts ${entry.id} to ${destination} ${JSON.stringify(options)}`);
    try {
      program.client[toGroup ? "groupPost" : "post"](destination, body, options);
      program.postBatches.at(-1)!.posts.push(entry);
    } catch (error) {
      entry.outcome = program.checkError("post", error as never, []).code;
    }
  }
}

async function confirm(program: Program) {
  const batch = program.postBatches.at(-1)!;
  program.postBatches.push({ posts: [] });
  const { error } = await program.call("confirm", () => program.client.confirm(), WAITING_CODES);
  batch.reportedFailures = error?.count ?? 0;
}

async function changeMembership(program: Program) {
  const { client, inbox, world } = program;
  const method = world.random.pick(["groupAdd", "groupAdd", "groupDiscard"] as const);
  const group = world.random.pick(GROUPS);
  const change: { isMember?: boolean } = {};
  program.lastMembershipChanges.set(group, change);
  const { error } = await program.call(`${method} ${group}`, () => client[method](group, inbox));
  if (!error) change.isMember = method === "groupAdd";
}

export const SENDING: Action[] = [
  [15, (program) => send(program)],
  [8, (program) => post(program, false)],
  [3, (program) => post(program, false, 3)],
  [4, (program) => send(program, true)],
  [3, (program) => post(program, true)],
  [4, confirm],
  [2, changeMembership],
  [4, replace],
  [1, (program) => postAll(program, [chooseReplacement(program, true)])],
];
