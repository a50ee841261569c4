// One run: programs act at random among faults, and then everything must drain.
import { clientLibrary } from "../world/client-library";
import { audit, checkCounters, checkMemberships } from "./audit";
import { BATCHES } from "./batches";
import { injectFault } from "./faults";
import { pauseForAWhile } from "./pauses";
import { peek, PEEKING } from "./peeking";
import { type Action, Program } from "./program";
import { REDRIVING } from "./redriving";
import { removeJustSent, REMOVING } from "./removing";
import { REQUESTS } from "./requests";
import { HOLDING_CHANNELS } from "./scenario";
import {
  overfillLane,
  replace,
  SENDING,
  sendLarge,
  sendToOneLane,
  sendWithOwnKeys,
} from "./sending";
import { subscribeHandler, Subscriber, subscribeSlowWorker, SUBSCRIBING } from "./subscribing";
import { World } from "./world";

/** How long the broker remembers a client that has gone, and a little more. */
const FORGETTING_MS = 11 * 60_000;

const close: Action[1] = (program) =>
  program.close(program.world.random.pick([0, 300, 5000, 5000]));

/** Leaving in the middle of a fault is where losses can hide, so it is not left to chance. */
function leave(program: Program) {
  if (program.world.random.chance(0.5)) return void close(program);
  for (const subscriber of program.subscribers)
    if (subscriber.isLive) void subscriber.unsubscribe();
}

/**
 * Nor is a fault while jobs run, one between a send with a key and its answer, or a send that a full
 * disk has no room for. Returns how long the fault lasts.
 */
async function strike(world: World, program: Program) {
  const { random, scenario, director, broker } = world;
  const everyone = (action: Action[1]) => {
    for (const sender of openPrograms(world).filter(({ client }) => client.connected))
      sender.machine.arrive(director.now, () => sender.state === "open" && action(sender));
  };
  if (scenario.faults === "all" && random.chance(0.5)) {
    everyone(subscribeSlowWorker);
    if (scenario.hasLanes) everyone(sendToOneLane);
    if (scenario.hasLanes && random.chance(0.3))
      everyone((one) => one === program && pauseForAWhile(one, 2000));
    everyone(random.chance(0.5) ? sendWithOwnKeys : removeJustSent);
    await director.sleep(
      2 * scenario.maxLatencyMs + (scenario.hasDataDir ? 3 * scenario.maxCommitMs : 0),
    );
  }
  if (scenario.faults === "all") {
    everyone(random.chance(0.7) ? sendWithOwnKeys : replace);
    await director.sleep(
      random.between(Math.ceil(scenario.maxLatencyMs / 2), scenario.maxLatencyMs),
    );
  }
  const ms = injectFault(world, program);
  if (broker.disk?.isFull) everyone(sendLarge);
  return ms;
}

const readStats: Action[1] = async (program) => {
  const { value } = await program.call("stats", () => program.client.stats());
  if (value) checkCounters(program.world, value);
};

const ACTIONS: Action[] = [
  ...SENDING,
  ...SUBSCRIBING,
  ...BATCHES,
  ...REQUESTS,
  ...PEEKING,
  ...REDRIVING,
  ...REMOVING,
  [1, close],
  [1, readStats],
];

/** Every run with lanes has these. Lanes need workers before they show anything. */
const LANE_ACTIONS: Action[] = [
  SUBSCRIBING[0],
  [1, pauseForAWhile],
  [1, overfillLane],
  [2, sendToOneLane],
  [2, REDRIVING[0][1]],
];

const openPrograms = ({ programs }: World) => programs.filter(({ state }) => state === "open");

async function act(world: World) {
  const { random, scenario, director } = world;
  const running = Array.from({ length: scenario.programs }, (_, index) => {
    return new Program(world, clientLibrary(index + 1, world.addMachine(), random));
  });
  await Promise.all(running.map((program) => program.connect()));
  const actions = [SENDING[0], ...ACTIONS.filter(() => random.chance(scenario.shareOfActions))];
  if (scenario.hasLanes) actions.push(...LANE_ACTIONS);
  for (let step = 0; step < scenario.steps; step++) {
    const index = random.between(0, running.length - 1);
    const program = running[index];
    if (program.state === "closed") {
      const successor = (running[index] = new Program(world, program.library));
      program.machine.setImmediate(() => void successor.connect());
    }
    const burst = Array.from({ length: random.pick([1, 1, 1, 3]) }, () => random.weighted(actions));
    program.machine.arrive(director.now, () => {
      for (const action of burst) if (program.state === "open") void action(program);
    });
    // Part of a long fault passes with nothing going on, so that some steps come after it.
    const faultMs = random.chance(0.08) ? await strike(world, program) : 0;
    if (faultMs > 0 && scenario.faults === "all" && random.chance(0.4))
      program.machine.arrive(director.now + 50, () => leave(program));
    const idleMs = Math.max(0, faultMs - random.pick([500, 8000]));
    await director.sleep(idleMs + random.pick([1, 1, 5, 30, 300]));
  }
  await director.sleep(world.calmAt - director.now);
  // Pauses that overlap add up, and a restart waits for them.
  const { broker, scheduler } = world;
  await world.eventually(() =>
    broker.isUp && broker.machine.now === scheduler.now
      ? undefined
      : "the broker is down or paused",
  );
  world.network.mend();
}

/** Whatever is still subscribed must empty its channel, with no help. */
async function findStall(world: World, { client }: Program) {
  // Pauses that overlap add up, and so can outlast `calmAt`.
  const paused = world.programs.find(({ machine }) => machine.now > world.scheduler.now);
  if (paused) return `${paused.name} is paused`;
  const unready = world.programs.find(
    ({ state, client }) => state !== "closed" && (state !== "open" || !client.connected),
  );
  if (unready) return `${unready.name} is ${unready.state}, and not connected`;
  const live = openPrograms(world).flatMap(({ subscribers }) =>
    subscribers.filter(({ isLive }) => isLive),
  );
  const { channels } = await client.listChannels();
  for (const { name, paused } of channels) if (paused) await client.resume(name);
  const stalled = channels.find(
    ({ name, depth }) => depth > 0 && live.some(({ source }) => source === name),
  );
  if (stalled) return `${stalled.name} is stalled: ${JSON.stringify(stalled)}`;
  const { inFlight, subscriptions, waiting } = await client.stats();
  const awaited = openPrograms(world).reduce((sum, program) => sum + program.waitingMessages, 0);
  if (waiting !== awaited)
    return `${waiting} messages wait for room, and their senders know of ${awaited}`;
  if (inFlight > 0) return `${inFlight} messages are in flight`;
  if (subscriptions !== live.length)
    return `the broker has ${subscriptions} subscriptions, not ${live.length}`;
}

async function drain(world: World, observer: Program) {
  world.isDraining = true;
  world.log("DRAINING");
  for (const { name } of world.scenario.channels) await peek(observer, name);
  await world.eventually(() => findStall(world, observer));
  const unread = new Set([...HOLDING_CHANNELS, ...world.scenario.channels.map(({ name }) => name)]);
  for (const { inbox } of world.programs)
    world.ledger.removals.push({ channel: inbox, calledAt: world.scheduler.now });
  await world.eventually(async () => {
    // Nobody else can read a process channel, and each purge lets in sends that were waiting.
    while ((await observer.client.purgeAll({ match: "specific.*" })) > 0);
    // A full broker refuses a reader for an empty channel until the others have made room.
    for (const name of unread) {
      const reader = new Subscriber(observer, "handler", name, { ack: true });
      await subscribeHandler(reader, false);
      if (reader.isLive) unread.delete(name);
    }
    if (unread.size > 0) return `${[...unread]} cannot be read`;
    const { queued, waiting } = await observer.client.stats();
    if (queued + waiting > 0) return `${queued} messages are queued and ${waiting} wait`;
    const unsettled = [...world.pending].find(({ label }) => !label.includes("the end of"));
    if (unsettled) return `${unsettled.label} has not settled`;
    const others = openPrograms(world).filter((program) => program !== observer);
    return (
      (await findStall(world, observer)) ??
      others.map((program) => program.leftovers()).find(Boolean)
    );
  });
  for (const { client, postBatches } of openPrograms(world))
    postBatches.at(-1)!.reportedFailures = await client.confirm().then(
      () => 0,
      ({ count }) => count,
    );
  await Promise.all(openPrograms(world).map(checkMemberships));
  audit(world, await observer.client.stats());
}

async function play(world: World) {
  const library = clientLibrary(0, world.addMachine(), world.random);
  const observe = async <Result>(look: (observer: Program) => Promise<Result>) => {
    const observer = new Program(world, library);
    await observer.connect(60_000);
    const result = await look(observer);
    await observer.close(5000);
    return result;
  };
  const footprint = async ({ client }: Program) => {
    const { clients, channels, groups, memberships, subscriptions, memoryBytes } =
      await client.stats();
    return JSON.stringify({ clients, channels, groups, memberships, subscriptions, memoryBytes });
  };

  world.network.startBroker();
  const before = await observe(footprint);
  world.programs.length = 0;
  await act(world);
  await observe((observer) => drain(world, observer));

  await Promise.all(world.programs.map((program) => program.close(5000)));
  await world.director.sleep(5000);
  for (const { label } of world.pending) world.check(false, `${label} never settled`);
  await world.director.sleep(FORGETTING_MS);
  const after = await observe(footprint);
  world.check(after === before, `the broker began with ${before} and ended with ${after}`);
}

/** Returns the world as the run left it. It stops at the first failure. */
export async function simulate(seed: number) {
  const world = new World(seed);
  const fail = (error: unknown) =>
    world.check(false, `uncaught: ${(error as Error)?.stack ?? error}`);
  let hasEnded = false;
  process.on("unhandledRejection", fail).on("uncaughtException", fail);
  try {
    void play(world).then(() => (hasEnded = true), fail);
    await world.scheduler.run(() => {
      world.check(world.scheduler.now < 3 * 3_600_000, "the run does not end");
      return hasEnded || world.failures.length > 0;
    });
  } catch (error) {
    fail(error);
  } finally {
    process.off("unhandledRejection", fail).off("uncaughtException", fail);
    world.broker.destroy();
  }
  return world;
}
