// What happens to each backlog of the `disk` rows, from its fill to its drain.
import { setTimeout as sleep } from "node:timers/promises";
import { sequentialReadRate } from "../harness/page-cache";
import type { Child, Scope } from "../harness/scope";
import type { Sample } from "../harness/workload";
import type { ClientProcess, Percentiles } from "../processes/client";
import { Backlog, HEADRACE_STORE, JETSTREAM_STORE, peakMemoryBytes, statsOf } from "./backlog";
import { type Drain, drainRateFromMemory, JOB_BYTES, JOBS } from "./backlog-drain";
import { Flow } from "./flow";
import { scratchFolder, type Server } from "./servers";
import { ONE_CHANNEL } from "./systems";

const CHANNELS = 1000;
/** A minute for ten million, which is about as long as their fill. */
const DELAY_MS_FOR_EACH_JOB = 0.006;
/** Little enough to fit under the default `maxDiskBytes` beside ten million jobs. */
const LOAD = { ...JOBS, prefix: "load.", window: 16_000, acknowledge: true };
/** With default options, only a process channel is not durable. */
const TRIP_PREFIXES = { notDurable: "trip!", durable: "trip." };

export type TripKind = keyof typeof TRIP_PREFIXES;
export type TripPhase = "idle" | "draining" | "elsewhere";

export interface Size {
  count: number;
  quick: boolean;
}

interface Run {
  memory: Sample;
  msAfterClose: number;
  /** Jobs a second. */
  coldDrain: number;
}

export interface PlainRun extends Run {
  msAfterKill: number;
  /** Both in jobs a second. */
  diskRate: number;
  memoryRate: number;
  trips: Record<TripKind, Record<TripPhase, Percentiles>>;
}

const memoryOf = ({ peakMiB, details }: Backlog): Sample => ({ value: peakMiB || NaN, details });

/** Two clients that keep their warmed-up code from one broker to the next. */
class RoundTrips {
  private constructor(
    private readonly pinger: Child<ClientProcess>,
    private readonly echoer: Child<ClientProcess>,
    private readonly kind: TripKind,
  ) {}

  static async start(scope: Scope, kind: TripKind): Promise<RoundTrips> {
    const fork = (): Promise<Child<ClientProcess>> => scope.fork("client.js");
    return new RoundTrips(await fork(), await fork(), kind);
  }

  /** Gives the figures for about this long, after as long a warm-up. */
  async connect({ url }: Server, seconds: number, prefix = ""): Promise<Percentiles> {
    const traffic = { ...ONE_CHANNEL, prefix: prefix + TRIP_PREFIXES[this.kind] };
    for (const { call } of [this.pinger, this.echoer])
      await call.connect("headrace", { url }, traffic);
    await Promise.all([this.pinger.call.receivePongs(), this.echoer.call.echo()]);
    await this.pinger.call.ping(seconds);
    return this.pinger.call.ping(seconds);
  }

  async during(work: Promise<unknown>): Promise<Percentiles> {
    const { call } = this.pinger;
    const [trips] = await Promise.all([call.ping(Infinity), work.then(() => call.stopPinging())]);
    return trips;
  }
}

async function killUnderLoad(
  backlog: Backlog,
  scope: Scope,
  server: Server,
  quick: boolean,
): Promise<void> {
  const flow = await (await Flow.open(scope, HEADRACE_STORE, [server], LOAD)).subscribe();
  // It ends only by failing, once the broker has gone.
  const load = flow.measure((producer) => producer.post(Infinity));
  await Promise.race([load, sleep(quick ? 200 : 3000)]);
  await backlog.kill(scope, server);
}

function fillAndClose(backlog: Backlog, delayMs = 0): Promise<void> {
  return backlog.serve(async (server, scope) => {
    await backlog.fill(scope, server, delayMs);
    await backlog.close(server);
  });
}

interface Trips {
  moveTo(server: Server): Promise<unknown>;
  /** They take the quarter of the drain that begins at `share`. */
  measure(drain: Drain, share: number): Promise<Record<TripPhase, Percentiles>>;
}

/** The round trips of one kind. Those on a broker with no backlog show what the machine adds. */
async function startTrips(
  scope: Scope,
  kind: TripKind,
  idleBroker: Server,
  quick: boolean,
): Promise<Trips> {
  const here = await RoundTrips.start(scope, kind);
  const elsewhere = await RoundTrips.start(scope, kind);
  const seconds = quick ? 0.1 : 2;
  await elsewhere.connect(idleBroker, seconds, "elsewhere.");
  const idle = await here.connect(idleBroker, seconds);
  return {
    moveTo: (server) => here.connect(server, 0),
    measure: async (drain, share) => ({
      idle,
      draining: await here.during(drain.reach(share + 1 / 8)),
      elsewhere: await elsewhere.during(drain.reach(share + 1 / 4)),
    }),
  };
}

/**
 * Round trips take cores and syncs from the drain. So its rate is that of the first half, and each
 * kind of round trip has one of the last two quarters.
 */
export async function plainRun(outer: Scope, { count, quick }: Size): Promise<PlainRun> {
  const backlog = new Backlog(outer, HEADRACE_STORE, count, JOBS);
  // The broker that holds the backlog may be checking it, and so is never known to be idle.
  const idleBroker = await HEADRACE_STORE.start(outer, scratchFolder(outer));
  const notDurable = await startTrips(outer, "notDurable", idleBroker, quick);
  const durable = await startTrips(outer, "durable", idleBroker, quick);
  const memoryRate = await drainRateFromMemory(outer, idleBroker.url, quick);

  await fillAndClose(backlog);
  const msAfterClose = await backlog.timeFirstJob((server, scope) =>
    killUnderLoad(backlog, scope, server, quick),
  );
  const msAfterKill = await backlog.timeFirstJob((server) => backlog.close(server));
  await backlog.makeCold();
  const diskRate = (await sequentialReadRate(backlog.folder)) / JOB_BYTES;

  await backlog.makeCold();
  let drained!: Pick<PlainRun, "coldDrain" | "trips">;
  await backlog.serve(async (server, scope) => {
    await Promise.all([notDurable.moveTo(server), durable.moveTo(server)]);
    await backlog.drain(scope, server, async (drain) => {
      drained = {
        coldDrain: count / 2 / (await drain.reach(1 / 2)),
        trips: {
          notDurable: await notDurable.measure(drain, 1 / 2),
          durable: await durable.measure(drain, 3 / 4),
        },
      };
    });
  });
  return { ...drained, memory: memoryOf(backlog), msAfterClose, msAfterKill, diskRate, memoryRate };
}

export async function jetStreamRun(outer: Scope, { count }: Size): Promise<Run> {
  const backlog = new Backlog(outer, JETSTREAM_STORE, count, JOBS);
  await fillAndClose(backlog);
  const msAfterClose = await backlog.timeFirstJob((server) => backlog.close(server));
  await backlog.makeCold();
  const coldDrain = await backlog.serve((server, scope) => backlog.drain(scope, server));
  return { memory: memoryOf(backlog), msAfterClose, coldDrain };
}

export async function delayedRun(outer: Scope, { count }: Size): Promise<Sample> {
  // Jobs that are due in the same millisecond have no order.
  const backlog = new Backlog(outer, HEADRACE_STORE, count, { ...JOBS, unordered: true });
  await fillAndClose(backlog, Math.max(1000, Math.ceil(count * DELAY_MS_FOR_EACH_JOB)));
  const delayed = await backlog.serve(async (server, scope) => {
    const atRestart = (await statsOf(server)).delayed;
    while ((await statsOf(server)).delayed > 0) await sleep(250);
    await backlog.drain(scope, server);
    return atRestart;
  });
  const { value, details } = memoryOf(backlog);
  return { value, details: { ...details, "still delayed at the restart": delayed } };
}

/** Its value is the higher of the two measures of memory, or infinite if a job was refused. */
export async function spreadRun(outer: Scope, { count }: Size): Promise<Sample> {
  const backlog = new Backlog(outer, HEADRACE_STORE, count, {
    ...JOBS,
    channels: CHANNELS,
    run: 1,
  });
  let memoryBytes = 0;
  const refused = await backlog.serve(async (server, scope) => {
    try {
      memoryBytes = await peakMemoryBytes(server, backlog.fill(scope, server));
    } catch (error) {
      if ((await statsOf(server)).refused === 0) throw error;
    }
    const stats = await statsOf(server);
    await backlog.close(server);
    return stats.refused;
  });
  if (refused > 0) return { value: Infinity, details: { ...backlog.details, refused } };
  await backlog.serve(async (server, scope) => {
    const whileDraining = await peakMemoryBytes(server, backlog.drain(scope, server));
    memoryBytes = Math.max(memoryBytes, whileDraining);
  });
  const { value: residentMiB, details } = memoryOf(backlog);
  const countedMiB = memoryBytes / 2 ** 20;
  return {
    value: Math.max(residentMiB, countedMiB),
    details: { ...details, refused, "MiB resident": residentMiB, "MiB counted": countedMiB },
  };
}
