// How exact a limit is, and what it costs while it holds a backlog back.
import { setTimeout as sleep } from "node:timers/promises";
import type { Limit } from "headrace";
import { CONCURRENCY } from "../drivers/driver";
import type { Scope } from "../harness/scope";
import { cpuNs } from "../harness/usage";
import type { Contender, Sample, Workload } from "../harness/workload";
import type { Work } from "../processes/lane-client";
import { SETTLE_MS } from "./footprint";
import {
  check,
  type LaneClient,
  type Rule,
  startLaneClient,
  withBacklog,
  withRule,
} from "./lane-setup";
import type { Server } from "./servers";

const WORKERS = 4;
const LANES = 1000;
const RATE = { max: 1000, perMs: 1000 };
const HOUR_MS = 3_600_000;
const POLL_MS = 200;

async function startWorkers(scope: Scope, server: Server, work: Work): Promise<LaneClient[]> {
  const children = Array.from({ length: WORKERS }, () => startLaneClient(scope, server));
  const workers = (await Promise.all(children)).map(({ call }) => call);
  await Promise.all(workers.map((worker) => worker.recordStarts(work)));
  return workers;
}

/** The sorted times of the workers' next starts, once there are at least `count`. */
async function takeStarts(workers: LaneClient[], count: number): Promise<number[]> {
  const times = new Map<number, number>();
  do {
    await sleep(POLL_MS);
    const starts = await Promise.all(workers.map((worker) => worker.takeStarts()));
    for (const { number, at } of starts.flat()) {
      if (times.has(number)) throw new Error(`Message ${number} started twice`);
      times.set(number, at);
    }
  } while (times.size < count);
  return [...times.values()].sort((a, b) => a - b);
}

/**
 * A limit lets messages go in bursts, so a count over a fixed time would depend on where it ends.
 * This leaves out the first burst, and times each start of the second to its like in a later one.
 */
async function rateError(
  scope: Scope,
  backlog: number,
  seconds: number,
  work: Work,
): Promise<Sample> {
  const { max } = RATE;
  const span = max * Math.round(5 * seconds);
  const server = await withRule({ rate: RATE })(scope);
  const { call: sender } = await startLaneClient(scope, server);
  await sender.post(backlog, LANES);
  const times = await takeStarts(await startWorkers(scope, server, work), 2 * max + span);
  const spansMs = times.slice(max, 2 * max).map((at, index) => times[max + index + span]! - at);
  const perSecond = (1000 * span) / spansMs.sort((a, b) => a - b)[max >> 1]!;
  return {
    value: 100 * Math.abs(perSecond / max - 1),
    details: { "starts over 1,000 a second": perSecond - max },
  };
}

const limited = (name: string, work: Work): Contender =>
  withBacklog(name, "subject", (scope, backlog, seconds) =>
    rateError(scope, backlog, seconds, work),
  );

/** The rule lets `starts` messages go, to handlers that are idle again at once, or that take `ms`. */
function heldBackBy(limit: Limit, rule: Rule, starts: number, ms = 0): Contender {
  return withBacklog(limit, "subject", async (scope, backlog, seconds) => {
    const server = await withRule(rule)(scope);
    const { call: sender } = await startLaneClient(scope, server);
    if (limit === "pause") await sender.pause();
    await sender.post(backlog, LANES);
    const workers = await startWorkers(scope, server, { ms, concurrency: LANES });
    check("Starts", (await takeStarts(workers, starts)).length, starts);
    await sleep(SETTLE_MS);

    const [cpuBefore, start] = [cpuNs([server.pid]), performance.now()];
    await sleep(4000 * seconds);
    const value = (cpuNs([server.pid]) - cpuBefore) / (performance.now() - start) / 1e4;

    const info = await sender.info();
    check("Further starts", (await takeStarts(workers, 0)).length, 0);
    check("Subscribers", info.subscribers, WORKERS);
    check("Messages held back", info.heldBack, backlog - starts);
    check("Held back by", info.heldBackBy, limit);
    return { value };
  });
}

export const LIMITS: Workload[] = [
  {
    id: "lanes/limit",
    title: `How far ${WORKERS} workers are from a limit of 1,000 a second`,
    unit: "%",
    better: "lower",
    target: { value: 2 },
    optional: true,
    fixedRounds: 1,
    contenders: [
      limited("one at a time", { ms: 0 }),
      limited(`${CONCURRENCY} at once wait for 10 ms`, { ms: 10, concurrency: CONCURRENCY }),
    ],
  },
  {
    id: "lanes/held",
    title: `A broker that holds back a million messages in 1,000 lanes from ${WORKERS} workers`,
    unit: "% of a core",
    better: "lower",
    // That of an idle broker.
    target: { value: 0.5 },
    optional: true,
    fixedRounds: 1,
    contenders: [
      heldBackBy("pause", {}, 0),
      heldBackBy("rate", { rate: { max: 100, perMs: HOUR_MS } }, 100),
      heldBackBy("lanes.rate", { lanes: { rate: { max: 1, perMs: HOUR_MS } } }, LANES),
      heldBackBy("lanes.concurrency", { lanes: { concurrency: 1 } }, LANES, HOUR_MS),
    ],
  },
];
