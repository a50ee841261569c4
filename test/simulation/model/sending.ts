// Sends, posts, memberships and purges.
import { type Action, type Program, WAITING_CODES } from "./program";
import { GROUPS, LONG_TTL_MS, MAX_BODY_BYTES } from "./scenario";

function choose(program: Program, toGroup: boolean) {
  const { random, scenario, programs } = program.world;
  const inbox = random.chance(0.15) ? random.pick(programs).inbox : undefined;
  return {
    destination: toGroup ? random.pick(GROUPS) : (inbox ?? random.pick(scenario.channels).name),
    ttlMs: random.chance(0.25) ? random.pick([20, 300, 3000]) : undefined,
    shareOfLarge: random.pick([0, 0, 0, 0, 0, 0.2]),
    count: random.pick([1, 1, 1, 3, 8, 40]),
  };
}

function enter(program: Program, choice: ReturnType<typeof choose>, mayWait: boolean) {
  const { destination, ttlMs = LONG_TTL_MS, shareOfLarge } = choice;
  const { random } = program.world;
  const padding = random.chance(shareOfLarge) ? random.pick([2000, 4000, MAX_BODY_BYTES]) : 0;
  const kind = GROUPS.includes(destination) ? "group" : "channel";
  return program.world.ledger.add({ kind, sender: program, destination, ttlMs, mayWait }, padding);
}

export function send(program: Program, toGroup = false, count?: number) {
  const { client, world } = program;
  const choice = choose(program, toGroup);
  const { destination, ttlMs } = choice;
  // A handler that waits for room in its own channel would wait for itself.
  const wait = !toGroup && count === undefined && world.random.chance(0.4);
  const signal = program.maybeSignal(0.15, 500);
  const sendOne = async () => {
    const { entry, body } = enter(program, choice, wait);
    const { error } = await program.call(
      `send ${entry.id} to ${destination} ${JSON.stringify({ ttlMs, wait })}`,
      () =>
        toGroup
          ? client.groupSend(destination, body, { ttlMs, signal })
          : client.send(destination, body, { ttlMs, wait, signal }),
      wait ? WAITING_CODES : ["CHANNEL_FULL", "MESSAGE_TOO_LARGE"],
    );
    return (entry.outcome = error?.code ?? "accepted");
  };
  return Promise.all(Array.from({ length: count ?? choice.count }, sendOne));
}

/** Posts to this many destinations in turn. */
function post(program: Program, toGroup: boolean, destinations = 1) {
  const choices = Array.from({ length: destinations }, () => choose(program, toGroup));
  for (let index = 0; index < choices[0].count * destinations; index++) {
    const choice = choices[index % destinations];
    const { destination, ttlMs } = choice;
    const { entry, body } = enter(program, choice, !toGroup);
    program.log(`posts ${entry.id} to ${destination} ${JSON.stringify({ ttlMs })}`);
    try {
      program.client[toGroup ? "groupPost" : "post"](destination, body, { ttlMs });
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
  [2, (program) => program.call("purge", () => program.client.purge("purged"))],
];
