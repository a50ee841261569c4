import { setTimeout as sleep } from "node:timers/promises";
import type { Scope } from "../harness/scope";
import { cpuNs, residentBytes } from "../harness/usage";
import type { Contender, Sample, Workload } from "../harness/workload";
import type { Percentiles } from "../processes/client";
import { durableHeadrace } from "./durable";
import { Flow } from "./flow";
import { inFreshScope, ROOMY } from "./footprint";
import type { Server } from "./servers";
import { REDIS_LIST, startClient, type System } from "./systems";

const HOUR_MS = 3_600_000;
const WARM_UP_MS = 200;
const SOON = { fromMs: 1, spreadMs: 1000 };

const DURABLE = durableHeadrace("Headrace", "reference", "probe");
const BULLMQ: System = { ...REDIS_LIST, name: "BullMQ", driver: "bullmq" };

type Measure = (scope: Scope, system: System, count: number) => Promise<Sample>;

/** Adds the round trips that another client sees meanwhile. */
async function probed(
  scope: Scope,
  { driver }: System,
  { url }: Server,
  measure: () => Promise<Sample>,
): Promise<Sample> {
  const { call } = await startClient(scope, driver, { url });
  const probeDuring = <Result>(work: Promise<Result>): Promise<[Percentiles, Result]> =>
    Promise.all([call.probe(), work.finally(() => call.stopProbing())]);
  await probeDuring(sleep(WARM_UP_MS));
  const [{ max }, sample] = await probeDuring(measure());
  return { ...sample, details: { ...sample.details, "worst round trip, ms": max / 1000 } };
}

/** No two messages have the same delay, and none comes due. */
const schedule: Measure = async (scope, system, count) => {
  const server = await system.start(scope);
  const { pid, url } = server;
  const { call } = await startClient(scope, system.driver, { url });
  return probed(scope, system, server, async () => {
    const [bytesBefore, cpuBefore, start] = [residentBytes(pid), cpuNs([pid]), performance.now()];
    await call.postDelayed(count, { fromMs: HOUR_MS, spreadMs: count });
    await call.sendOneByOne(0);
    const details = {
      "msg/s": (1000 * count) / (performance.now() - start),
      "B each": (residentBytes(pid) - bytesBefore) / count,
    };
    return { value: (cpuNs([pid]) - cpuBefore) / count, details };
  });
};

const comeDue: Measure = async (scope, system, count) => {
  const server = await system.start(scope);
  const flow = await Flow.open(scope, system, [server], { acknowledge: true, unordered: true });
  await flow.subscribe();
  return probed(scope, system, server, async () => {
    const sample = await flow.measure((producer) => producer.postDelayed(count, SOON));
    return { value: sample.serverCpuNsPerMessage!, serverPeakMiB: sample.serverPeakMiB };
  });
};

function comparison(id: string, title: string, measure: Measure, bullCount: number): Workload {
  const contender = (
    name: string,
    role: Contender["role"],
    system: System,
    count: number,
  ): Contender => ({
    name: `${name}, ${count.toLocaleString("en")}`,
    role,
    prepare: (_, quick) =>
      Promise.resolve(() =>
        inFreshScope((scope) => measure(scope, system, quick ? count / 10 : count)),
      ),
  });
  const contenders = [
    contender("Headrace", "subject", ROOMY, 1e6),
    contender("Headrace", "peer", ROOMY, 1e5),
    contender("Headrace, synced", "reference", DURABLE, 1e5),
    contender("BullMQ, in memory", "reference", BULLMQ, bullCount),
  ];
  const target = { ratio: 1.5 };
  return {
    id,
    title,
    unit: "ns",
    better: "lower",
    target,
    optional: true,
    fixedRounds: 3,
    contenders,
  };
}

export const JOBS = [
  comparison(
    "jobs/delayed",
    "Server CPU for each message sent with a delay of its own",
    schedule,
    20_000,
  ),
  comparison(
    "jobs/due",
    "Server CPU for each message delayed by up to 1 s, until it is acknowledged",
    comeDue,
    5000,
  ),
];
