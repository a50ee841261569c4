// What goes wrong around the programs. Each fault returns how long it lasts.
import type { Ending } from "../world/broker-process";
import type { Machine } from "../world/scheduler";
import type { Program } from "./program";
import { GRACE_MS, LONG_TTL_MS, type Scenario, SILENCE_MS } from "./scenario";
import type { World } from "./world";

type Fault = (world: World, client: Machine) => number;

function sever({ network, director }: World, client: Machine, ms: number) {
  network.cut(client, true);
  network.severed.add(client);
  director.setTimer(() => network.severed.delete(client), ms);
  return ms;
}

function pause({ random }: World, machine: Machine, ms: number) {
  machine.pause(ms, random.chance(0.5));
  return ms;
}

const shortBreak: Fault = (world, client) => {
  const longestMs = GRACE_MS - 20 - 5 * world.network.maxLatencyMs;
  return sever(world, client, world.random.pick([1, 100, longestMs]));
};

const longBreak: Fault = (world, client) =>
  sever(world, client, world.random.between(GRACE_MS, 8000));

/** The link ends, and the client is back in time to repeat a send. */
const breakJustPastGrace: Fault = (world, client) => sever(world, client, GRACE_MS + 300);

const unseenBreak: Fault = ({ network }, client) => {
  network.cut(client, false);
  return 6000;
};

const clientPause: Fault = (world, client) =>
  pause(world, client, world.random.pick([50, 700, SILENCE_MS - 3000]));

const longClientPause: Fault = (world, client) => pause(world, client, SILENCE_MS + 3000);

const brokerPause: Fault = ({ broker, random }) => {
  const ms = random.pick([50, 700, 4000, SILENCE_MS + 3000]);
  broker.pause(ms, random.chance(0.5));
  return ms;
};

/** Its clock falls behind the clients' by more than any message lives. */
const brokerSleep: Fault = ({ broker }) => {
  broker.pause(LONG_TTL_MS + 1000, true);
  return LONG_TTL_MS + 1000;
};

/** `onStart` runs when the next broker has started. */
function stopFor(world: World, ms: number, onStart = () => {}) {
  const { broker, network, random, scenario } = world;
  if (!broker.isUp) return;
  const endings: Ending[] = ["close", "kill"];
  if (scenario.broker.sync === "always") endings.push("power cut");
  const ending = random.pick(endings);
  world.log(`the broker ends by a ${ending}`);
  world.reach(`a ${ending} during a commit`, broker.isCommitting);
  network.stopBroker(ending);
  broker.machine.setTimer(() => {
    world.log("a broker starts");
    network.startBroker();
    onStart();
  }, ms);
}

const restart: Fault = (world) => {
  const ms = world.random.pick([1, 1, 300, 6000]);
  world.broker.machine.setImmediate(() => stopFor(world, ms));
  return ms;
};

/** The second broker ends before its clients are back, or just as they reclaim their jobs. */
const twoRestarts: Fault = (world) => {
  const { machine } = world.broker;
  const upMs = world.random.between(1, 100 + 6 * world.network.maxLatencyMs);
  machine.setImmediate(() =>
    stopFor(world, 1, () => machine.setTimer(() => stopFor(world, 1), upMs)),
  );
  return upMs + 2;
};

const fullDisk: Fault = ({ broker, director, random }) => {
  const ms = random.pick([300, 2000, 8000]);
  broker.disk!.fill(random.pick([0, 0, 30_000]));
  director.setTimer(() => broker.disk!.free(), ms);
  return ms;
};

const FAULTS: Record<Scenario["faults"], [weight: number, fault: Fault][]> = {
  none: [],
  "short breaks": [
    [5, shortBreak],
    [1, unseenBreak],
  ],
  pauses: [
    [10, clientPause],
    [10, brokerPause],
    [4, brokerSleep],
  ],
  all: [
    [6, shortBreak],
    [4, longBreak],
    [7, breakJustPastGrace],
    [2, unseenBreak],
    [3, clientPause],
    [1, longClientPause],
    [2, brokerPause],
    [4, restart],
  ],
};

/** What a data directory adds. */
const DISK_FAULTS: typeof FAULTS = {
  none: [],
  "short breaks": [[3, fullDisk]],
  pauses: [[8, fullDisk]],
  all: [
    [7, fullDisk],
    [12, restart],
    [5, twoRestarts],
  ],
};

/** Faults that are each harmless can add up to a lost link, so the milder levels keep them apart. */
const RECOVERY_MS = 1000;

/** Returns how long the fault lasts, if there is one. */
export function injectFault(world: World, program: Program) {
  const { machine, name } = program;
  const { scenario, random, scheduler, programs } = world;
  const { faults, hasDataDir } = scenario;
  const choices = [...FAULTS[faults], ...(hasDataDir ? DISK_FAULTS[faults] : [])];
  const isBusy = world.calmAt > scheduler.now || programs.some(({ state }) => state === "closing");
  if (choices.length === 0 || (isBusy && scenario.faults !== "all")) return 0;
  const fault = random.weighted(choices);
  const ms = fault(world, machine);
  program.mayHaveMissedWelcome ||= program.state === "connecting";
  world.hadCleanRestart = fault === restart && !isBusy;
  world.log(
    `FAULT ${fault.name} of ${ms} ms (${name}); clocks have stopped for ${world.stoppedMs} ms`,
  );
  world.calmAt = Math.max(world.calmAt, scheduler.now + ms + RECOVERY_MS);
  return ms;
}
