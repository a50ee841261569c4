// What a seed decides before its run begins.
import type { BrokerOptions, ChannelRule } from "headrace";
import type { Random } from "../world/random";

export const GRACE_MS = 2000;
export const SILENCE_MS = 12_000;
/** The broker's default, which is longer than most runs. */
export const LONG_TTL_MS = 150_000;
/** The broker's timer for an attempt runs this much longer than the client's. */
export const BROKERS_LAG_MS = 100;
export const MAX_DELIVERIES = 3;
export const MAX_BODY_BYTES = 40_000;
export const DEAD_LETTERS = "failed";
/** Where a redrive with `to` puts them. */
export const SET_ASIDE = "aside";
/** Nobody reads these until the run drains. */
export const HOLDING_CHANNELS = [DEAD_LETTERS, SET_ASIDE];
export const GROUPS = ["room.1", "room.2"];
/** Any other key belongs to one message, and to those that replace it. */
export const SHARED_KEYS = ["red", "green", "blue"];
/** The first has the most work. */
export const LANES = ["big", "big", "big", "small", "*", "ü\n", undefined];
export const PRIORITIES = [0, 0, 0, 0, undefined, undefined, 10, 1, -10];
export const SERVICES = ["echo", "tail"];

export interface Channel {
  name: string;
  /** Whether its subscribers acknowledge; undefined if only some do. */
  ack: boolean | undefined;
  /** It is purged, or drops its oldest. */
  isLossy?: boolean;
}

const CHANNELS: Channel[] = [
  { name: "plain", ack: false },
  { name: "jobs", ack: true },
  { name: "mixed", ack: undefined },
  { name: "purged", ack: undefined, isLossy: true },
  { name: "latest", ack: undefined, isLossy: true },
];

/** The first three must cost no client its link. */
export const FAULT_LEVELS = ["none", "short breaks", "pauses", "all"] as const;

export type Limits = Pick<ChannelRule, "concurrency" | "rate" | "lanes">;

function chooseLimits(random: Random): Limits {
  const maybe = <Value>(probability: number, values: Value[]) =>
    random.chance(probability) ? random.pick(values) : undefined;
  const rate = (max: number, perMs: number) => ({ max, perMs });
  const concurrency = maybe(0.35, [1, 2, 5]);
  return {
    concurrency,
    rate: maybe(0.35, [rate(1, 40), rate(5, 1000), rate(12, 4000)]),
    lanes: {
      concurrency: maybe(0.65, [1, 1, 1, 1, Math.min(2, concurrency ?? 2)]),
      rate: maybe(0.3, [rate(1, 100), rate(3, 1000), rate(5, 4000)]),
      capacity: maybe(0.45, [2, 4, 10]),
    },
  };
}

export function chooseScenario(random: Random, hasLanes: boolean) {
  const limits = hasLanes && random.chance(0.8) ? chooseLimits(random) : {};
  const isRoomy = hasLanes && random.chance(limits.lanes?.capacity ? 0.8 : 0.5);
  const capacity = isRoomy ? 100_000 : random.pick([limits.lanes?.capacity ?? 3, 20, 100_000]);
  const hasDataDir = random.chance(hasLanes ? 0.55 : 0.4);
  const hasLittleMemory = hasDataDir && random.chance(0.3);
  const dedupeMs = random.pick([0, 200, 120_000, 120_000]);
  const reclaimMs = random.pick([0, 1000, 5000]);
  const jobs = {
    maxDeliveries: MAX_DELIVERIES,
    deadLetter: DEAD_LETTERS,
    backoff: random.pick([undefined, undefined, false as const, { firstMs: 20 }]),
    dedupeMs,
  };
  const room = hasLittleMemory
    ? {}
    : { capacity, maxBytes: isRoomy ? 64_000_000 : random.pick([3000, 64_000_000]) };
  const broker: BrokerOptions = {
    // Nothing listens there, but a broker with no address waits for no worker.
    listen: "ipc://simulated",
    ttlMs: LONG_TTL_MS,
    graceMs: GRACE_MS,
    silenceMs: SILENCE_MS,
    reclaimMs,
    maxMessageBytes: MAX_BODY_BYTES + 100,
    maxOutboxBytes: random.pick([200_000, 64_000_000]),
    ...(hasDataDir && { dataDir: "data", sync: random.chance(0.2) ? "periodic" : "always" }),
    ...(hasLittleMemory && { maxMemoryBytes: 1024 * 1024 }),
    channels: [
      ...HOLDING_CHANNELS.map((match) => ({ match, ttlMs: Infinity })),
      {
        match: "latest",
        capacity: 4,
        overflow: "dropOldest",
        ...jobs,
        ...limits,
        lanes: { ...limits.lanes, capacity: undefined },
      },
      { match: "room.*", ...jobs },
      { match: "*", ...room, ...jobs, ...limits },
    ],
  };
  const channels = CHANNELS.filter(({ ack }) => random.chance(hasLanes ? (ack ? 0.8 : 0.25) : 0.4));
  return {
    broker,
    hasDataDir,
    /** Bodies are then large, so that a backlog takes much of it. */
    hasLittleMemory,
    /** Its sends have lanes and priorities, and its programs pause channels. */
    hasLanes,
    /** Of every channel that programs send to. */
    limits,
    /** Only a lane can be full, or the channel that drops its oldest. */
    isRoomy: isRoomy && !hasLittleMemory,
    dedupeMs,
    reclaimMs,
    faults:
      hasDataDir && random.chance(hasLanes ? 0.6 : 0.4)
        ? "all"
        : random.pick([...FAULT_LEVELS, "all"] as const),
    // Few channels and few kinds of action make deeper runs than all of them at once.
    channels: channels.length > 0 ? channels : [random.pick(CHANNELS)],
    shareOfActions: random.pick([0.5, 0.8, 1]),
    programs: random.between(1, 3),
    steps: random.pick([40, 150, 300]),
    maxLatencyMs: random.pick([1, 5, 40]),
    maxCommitMs: random.pick([1, 10, 150]),
  };
}

export type Scenario = ReturnType<typeof chooseScenario>;

export const limitsStarts = ({ concurrency, rate, lanes }: Limits) =>
  !!(concurrency ?? rate ?? lanes?.concurrency ?? lanes?.rate);
