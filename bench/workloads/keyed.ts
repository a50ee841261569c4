// What a key adds to a durable job. Both kinds are pipelined sends of 64 B, over TCP.
import { setTimeout as sleep } from "node:timers/promises";
import type { Scope } from "../harness/scope";
import { cpuNs, residentBytes } from "../harness/usage";
import type { Contender, Sample, Workload } from "../harness/workload";
import { durableHeadrace } from "./durable";
import { Flow, type FlowOptions } from "./flow";
import { inFreshScope, SETTLE_MS } from "./footprint";

const DURABLE = durableHeadrace("Headrace", "subject");
const ALL_PROCESSES = "ns in all processes";
const WARM_UP_SHARE = 0.1;
const SMALL_BACKLOG = 4000;

type Measure = (scope: Scope, keyed: boolean, count: number) => Promise<Sample>;

interface Cost {
  serverNs: number;
  allNs: number;
  bytes: number;
}

/** What each job adds, after a warm-up. Each reading waits for the last acknowledgements' writes. */
async function flowCost(scope: Scope, options: FlowOptions, count: number): Promise<Cost> {
  const server = await DURABLE.start(scope);
  const flow = await Flow.open(scope, DURABLE, [server], { ...options, acknowledge: true });
  await flow.subscribe();
  const readAfter = async (total: number): Promise<Cost> => {
    await flow.measure((producer) => producer.send(Infinity, total));
    await sleep(SETTLE_MS);
    const { pid } = server;
    return { serverNs: cpuNs([pid]), allNs: cpuNs(flow.pids), bytes: residentBytes(pid) };
  };
  const before = await readAfter(count * WARM_UP_SHARE);
  const after = await readAfter(count * WARM_UP_SHARE + count);
  const each = (figure: keyof Cost): number => (after[figure] - before[figure]) / count;
  return { serverNs: each("serverNs"), allNs: each("allNs"), bytes: each("bytes") };
}

const cpu: Measure = async (scope, keyed, count) => {
  const { serverNs, allNs } = await flowCost(scope, { keyed }, count);
  return { value: serverNs, details: { [ALL_PROCESSES]: allNs } };
};

const queuedBytes: Measure = async (scope, keyed, count) => {
  const server = await DURABLE.start(scope);
  const flow = await Flow.open(scope, DURABLE, [server], { keyed, acknowledge: true });
  await sleep(SETTLE_MS);
  const before = residentBytes(server.pid);
  let value = NaN;
  // The drain only shows that every job was queued.
  await flow.measure(async (producer) => {
    const queued = await producer.send(Infinity, count);
    await sleep(SETTLE_MS);
    value = (residentBytes(server.pid) - before) / queued;
    await flow.subscribe();
    return queued;
  });
  return { value };
};

/** A round's deadline is shorter than the default `dedupeMs`, so no key expires meanwhile. */
const finishedBytes: Measure = async (scope, keyed, count) => {
  const window = SMALL_BACKLOG;
  const without = await inFreshScope((other) => flowCost(other, { window }, count));
  const { bytes } = await flowCost(scope, { keyed, window }, count);
  return { value: bytes - without.bytes, details: { "with keys": bytes, without: without.bytes } };
};

function contender(role: Contender["role"], measure: Measure, count: number): Contender {
  const keyed = role === "subject";
  return {
    name: keyed ? "keyed" : "plain",
    role,
    prepare: (_, quick) =>
      Promise.resolve(() =>
        inFreshScope((scope) => measure(scope, keyed, quick ? count / 50 : count)),
      ),
  };
}

const FIXED = { better: "lower", optional: true, fixedRounds: 3 } as const;

export const KEYED: Workload[] = [
  {
    id: "keyed/cost",
    title: "Server CPU for each durable job, until it is acknowledged",
    unit: "ns",
    ...FIXED,
    target: [{ ratio: 5 }, { ratio: 5, detail: ALL_PROCESSES }],
    contenders: [contender("subject", cpu, 500_000), contender("peer", cpu, 500_000)],
  },
  {
    id: "keyed/queued",
    title: "Resident memory for each of a million queued durable jobs",
    unit: "B",
    ...FIXED,
    target: { value: 320 },
    contenders: [contender("subject", queuedBytes, 1e6), contender("reference", queuedBytes, 1e6)],
  },
  {
    id: "keyed/finished",
    title: "Resident memory for each of a million finished keys, within dedupeMs",
    unit: "B",
    ...FIXED,
    target: { value: 64 },
    contenders: [contender("subject", finishedBytes, 1e6)],
  },
];
