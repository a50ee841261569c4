// Backlogs that are far larger than memory, on a broker with default options.
import type { Scope } from "../harness/scope";
import type { Contender, Sample, Workload } from "../harness/workload";
import { JOBS } from "./backlog-drain";
import {
  delayedRun,
  jetStreamRun,
  type PlainRun,
  plainRun,
  type Size,
  spreadRun,
  type TripKind,
  type TripPhase,
} from "./backlog-runs";
import { inFreshScope } from "./footprint";
import { detailsOf } from "./latency";

const FULL_JOBS = 10_000_000;
const JETSTREAM_JOBS = 500_000;
const QUICK_JOBS = 4000;
const DEFAULT_MAX_MEMORY_MIB = 1024;

function countOf(quick: boolean, most: number): number {
  const chosen = process.env.BENCH_DISK_JOBS;
  if (!chosen) return quick ? QUICK_JOBS : most;
  if (!/^[1-9]\d*$/.test(chosen) || Number(chosen) % JOBS.run !== 0)
    throw new Error(`BENCH_DISK_JOBS must be a multiple of ${JOBS.run}, and not ${chosen}.`);
  return Math.min(Number(chosen), most);
}

/** Makes rows that share one run. The first of them to be measured pays for it. */
function rowsOf<Outcome>(run: (scope: Scope, size: Size) => Promise<Outcome>, most = FULL_JOBS) {
  let outcome: Promise<Outcome> | undefined;
  return (
    name: string,
    role: Contender["role"],
    sampleOf: (outcome: Outcome, jobs: number) => Sample,
  ): Contender => ({
    name,
    role,
    prepare(_, quick) {
      const count = countOf(quick, most);
      return Promise.resolve(async () => {
        outcome ??= inFreshScope((scope) => run(scope, { count, quick }));
        return sampleOf(await outcome, count);
      });
    },
  });
}

const plain = rowsOf(plainRun);
const jetStream = rowsOf(jetStreamRun, JETSTREAM_JOBS);
const delayed = rowsOf(delayedRun);
const spread = rowsOf(spreadRun);

const withJobs = (value: number, jobs: number): Sample => ({ value, details: { jobs } });
const ONCE = { optional: true, fixedRounds: 1, deadlineMs: 900_000 } as const;

function trip(id: string, channel: string, kind: TripKind): Workload {
  const p99 = (phase: TripPhase) => (run: PlainRun) => {
    const trips = run.trips[kind][phase];
    return { value: trips.p99, details: { ...detailsOf(trips), trips: trips.count } };
  };
  return {
    id,
    title: `Round trip on ${channel} while a cold backlog drains, p99`,
    unit: "µs",
    better: "lower",
    target: { ratio: 2 },
    ...ONCE,
    contenders: [
      plain("during the drain", "subject", p99("draining")),
      plain("idle", "peer", p99("idle")),
      plain("on another broker, during the drain", "reference", p99("elsewhere")),
    ],
  };
}

export const DISK: Workload[] = [
  {
    id: "disk/memory",
    title: "Peak resident memory while a backlog of 1 KiB jobs is filled, restarted and drained",
    unit: "MiB",
    better: "lower",
    target: { value: 400 },
    ...ONCE,
    contenders: [
      plain("Headrace", "subject", (run) => run.memory),
      jetStream("JetStream on file", "reference", (run) => run.memory),
    ],
  },
  {
    id: "disk/start",
    title: "From the process's start to its first job, with that backlog and a cold cache",
    unit: "ms",
    better: "lower",
    target: { value: 2000 },
    ...ONCE,
    contenders: [
      plain("Headrace, after a close", "subject", (run, jobs) => withJobs(run.msAfterClose, jobs)),
      plain("Headrace, after SIGKILL under load", "subject", (run, jobs) =>
        withJobs(run.msAfterKill, jobs),
      ),
      jetStream("JetStream on file, after a close", "reference", (run, jobs) =>
        withJobs(run.msAfterClose, jobs),
      ),
    ],
  },
  {
    id: "disk/drain",
    title: "Acknowledged drain of that backlog from a cold cache",
    unit: "msg/s",
    better: "higher",
    target: { ratio: 0.7 },
    ...ONCE,
    contenders: [
      plain("Headrace, the first half", "subject", (run, jobs) => withJobs(run.coldDrain, jobs)),
      plain("the lower of the next two", "peer", (run) => ({
        value: Math.min(run.diskRate, run.memoryRate),
      })),
      plain("a sequential read of its files", "reference", (run) => ({ value: run.diskRate })),
      plain("Headrace, 64 MiB from memory", "reference", (run) => ({ value: run.memoryRate })),
      jetStream("JetStream on file", "reference", (run, jobs) => withJobs(run.coldDrain, jobs)),
    ],
  },
  trip("disk/other-trip", "a channel that is not durable", "notDurable"),
  trip("disk/durable-trip", "another durable channel", "durable"),
  {
    id: "disk/delayed",
    title: "Peak resident memory for a backlog whose jobs all have one delay",
    unit: "MiB",
    better: "lower",
    target: { value: 400 },
    ...ONCE,
    contenders: [delayed("Headrace", "subject", (sample) => sample)],
  },
  {
    id: "disk/channels",
    title: "Peak memory, resident or counted, for a backlog over 1,000 channels, with none refused",
    unit: "MiB",
    better: "lower",
    target: { value: DEFAULT_MAX_MEMORY_MIB },
    ...ONCE,
    contenders: [spread("Headrace", "subject", (sample) => sample)],
  },
];
