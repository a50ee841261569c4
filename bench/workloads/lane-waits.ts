// How long one message waits to start, while a worker with the default prefetch is busy with a backlog.
import { setTimeout as sleep } from "node:timers/promises";
import type { JobOptions } from "headrace";
import { CONCURRENCY } from "../drivers/driver";
import type { Scope } from "../harness/scope";
import type { Sample, Workload } from "../harness/workload";
import type { Work } from "../processes/lane-client";
import { startLaneClient, withBacklog, withRule } from "./lane-setup";

const TRIES = 10;
const WARM_UP_MS = 300;
/** Each pause is longer than the last, so that the tries meet the worker's buffer at different levels. */
const PAUSE = { firstMs: 40, stepMs: 7 };

const WORKERS: Record<string, Work> = {
  "computes for 50 µs": { ms: 0.05 },
  "computes for 1 ms": { ms: 1 },
  [`${CONCURRENCY} at once wait for 10 ms`]: { ms: 10, concurrency: CONCURRENCY },
};

interface Overtaking {
  /** Those of the backlog. */
  lanes: number;
  optionsOf: (attempt: number) => JobOptions;
}

async function worstWait(
  scope: Scope,
  backlog: number,
  work: Work,
  { lanes, optionsOf }: Overtaking,
): Promise<Sample> {
  const server = await withRule()(scope);
  const { call: sender } = await startLaneClient(scope, server);
  const worker = await startLaneClient(scope, server);
  await sender.post(backlog, lanes);
  await worker.call.reportWaits(work);
  await sleep(WARM_UP_MS);

  const waits: number[] = [];
  let leastDepth = Infinity;
  const [handledBefore, start] = [await worker.call.handled(), performance.now()];
  for (let attempt = 0; attempt < TRIES; attempt++) {
    await sender.post(backlog - (await sender.info()).depth, lanes);
    await sleep(PAUSE.firstMs + attempt * PAUSE.stepMs);
    const started = new Promise<number>((resolve) => (worker.onReport = resolve));
    await sender.sendTimed(optionsOf(attempt));
    waits.push(await started);
    leastDepth = Math.min(leastDepth, (await sender.info()).depth);
  }
  const handled = (await worker.call.handled()) - handledBefore;
  if (handled === 0 || leastDepth < backlog / 2) {
    throw new Error(`The worker handled ${handled}, and the backlog fell to ${leastDepth}`);
  }
  const details = {
    "median ms": waits.sort((a, b) => a - b)[TRIES >> 1]!,
    "handled/s": (1000 * handled) / (performance.now() - start),
    "least backlog": leastDepth,
  };
  return { value: Math.max(...waits), details };
}

const comparison = (id: string, title: string, overtaking: Overtaking): Workload => ({
  id,
  title: `${title}, worst of ${TRIES}`,
  unit: "ms",
  better: "lower",
  target: { value: 50 },
  optional: true,
  fixedRounds: 2,
  contenders: Object.entries(WORKERS).map(([name, work]) =>
    withBacklog(name, "subject", (scope, backlog) => worstWait(scope, backlog, work, overtaking)),
  ),
});

export const LANE_WAITS = [
  comparison("lanes/new", "Until a new lane's first message starts, beside a lane of a million", {
    lanes: 1,
    optionsOf: (attempt) => ({ lane: `new-${attempt}` }),
  }),
  comparison("lanes/urgent", "Until an urgent message starts, behind a million others", {
    lanes: 0,
    optionsOf: () => ({ priority: 10 }),
  }),
];
