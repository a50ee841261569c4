import type { ChannelRule } from "headrace";
import type { Scope } from "../harness/scope";
import type { Contender, Sample, Target, Workload } from "../harness/workload";
import { Flow, type FlowOptions } from "./flow";
import { inFreshScope, ROOMY, ROOMY_LIMITS } from "./footprint";
import { detailsOf, startPingPong } from "./latency";
import { scratchFolder, startHeadrace, startNats, startRedis } from "./servers";
import { CALLERS, over, overBoth, startClient, type System, system, tcpOnly } from "./systems";

const BACKGROUND_PER_SECOND = 20_000;

/** Every channel is durable, except those named. */
export function durableHeadrace(name: string, role: System["role"], ...except: string[]): System {
  const channels = except.map((match): ChannelRule => ({ match, durable: false }));
  return system(name, role, "headrace", (scope, transport) =>
    startHeadrace(scope, { ...ROOMY_LIMITS, dataDir: scratchFolder(scope), channels }, transport),
  );
}

const startSyncedRedis: System["start"] = (scope, transport) =>
  startRedis(scope, scratchFolder(scope), transport);

const HEADRACE = durableHeadrace("Headrace, synced", "subject");
const REDIS = system("Redis list, synced", "peer", "redisAcknowledgedList", startSyncedRedis);
const BULLMQ = system("BullMQ, synced", "peer", "bullmq", startSyncedRedis);
// These two promise less. A Redis list forgets a message as it hands it out, and JetStream confirms
// a message before it has synced it.
const BARE_REDIS = system(
  "Redis list, synced, no acks",
  "reference",
  "redisList",
  startSyncedRedis,
);
const JETSTREAM = tcpOnly(
  system("JetStream, synced on a timer", "reference", "jetstreamOnDisk", startNats),
);
const NO_DATA_DIR: System = { ...ROOMY, name: "without dataDir", role: "peer" };
const IN_MEMORY: System = { ...ROOMY, name: "Headrace, in memory", role: "reference" };

/** The usual window would take it many seconds to drain. */
export const BULLMQ_FLOW = { window: 4000, unordered: true };

export const steady = (system: System, options: FlowOptions): Contender => ({
  ...system,
  async prepare(scope) {
    const flow = await Flow.open(scope, system, [await system.start(scope)], options);
    await flow.subscribe();
    return (seconds) => flow.measure((producer) => producer.post(seconds));
  },
});

const awaitedJobs = (system: System, options: FlowOptions): Contender => ({
  ...system,
  async prepare(scope) {
    const jobs = { ...options, body: "object", acknowledge: true, asJobs: true } as const;
    const flow = await Flow.open(scope, system, [await system.start(scope)], jobs);
    await flow.subscribe();
    return (seconds) => flow.measure((producer) => producer.sendFromCallers(seconds, CALLERS));
  },
});

function jobComparison(id: string, kind: string, keyed: boolean, target: Target): Workload {
  const contenders = [
    ...overBoth([HEADRACE]).map((system) => awaitedJobs(system, { keyed })),
    ...overBoth([BULLMQ]).map((system) => awaitedJobs(system, { keyed, ...BULLMQ_FLOW })),
    awaitedJobs(over("TCP", IN_MEMORY), { keyed }),
  ];
  const title = `${kind}, ${CALLERS} callers that await each send`;
  return { id, title, unit: "msg/s", better: "higher", target, warmUp: 1.5, contenders };
}

async function fillThenDrain(scope: Scope, system: System, count: number): Promise<Sample> {
  const options = { acknowledge: true, unordered: system.name === BULLMQ.name };
  const flow = await Flow.open(scope, system, [await system.start(scope)], options);
  const start = performance.now();
  let filledAt = start;
  const sample = await flow.measure(async (producer) => {
    const posted = await producer.post(Infinity, count);
    const sent = await producer.sendOneByOne(0);
    filledAt = performance.now();
    await flow.subscribe();
    return posted + sent.count;
  });
  const rate = (ms: number): number => (1000 * count) / ms;
  const drain = rate(performance.now() - filledAt);
  return {
    ...sample,
    details: { messages: count, "fill/s": rate(filledAt - start), "drain/s": drain },
  };
}

const backlog = (system: System, count: number): Contender => ({
  ...system,
  prepare: (_, quick) =>
    Promise.resolve(() =>
      inFreshScope((scope) => fillThenDrain(scope, system, quick ? count / 10 : count)),
    ),
});

const oneByOne = (system: System): Contender => ({
  ...system,
  async prepare(scope) {
    const { url } = await system.start(scope);
    const producer = await startClient(scope, system.driver, { url, acknowledge: true });
    return async (seconds) => {
      const sends = await producer.call.sendOneByOne(seconds);
      return { value: sends.p50, details: detailsOf(sends) };
    };
  },
});

const tripBesideTraffic = (system: System): Contender => ({
  ...system,
  async prepare(scope) {
    const server = await system.start(scope);
    const flow = await Flow.open(scope, system, [server], { acknowledge: true });
    await flow.subscribe();
    const [pinger] = await startPingPong(scope, system, server.url);
    return async (seconds) => {
      const [trips] = await Promise.all([
        pinger.call.ping(seconds),
        flow.measure((producer) => producer.postAtRate(seconds, BACKGROUND_PER_SECOND)),
      ]);
      return { value: trips.p50, details: detailsOf(trips) };
    };
  },
});

const RATE = { unit: "msg/s", better: "higher", optional: true } as const;
const TIME = { unit: "µs", better: "lower", optional: true, warmUp: 2 } as const;

export const DURABLE: Workload[] = [
  jobComparison("durable/objects", "Durable objects", false, { ratio: 16 }),
  jobComparison("durable/keyed", "Keyed durable objects", true, { ratio: 10 }),
  {
    id: "durable/ack",
    title: "Durable, 64 B, to an acknowledging consumer",
    ...RATE,
    target: [
      { ratio: 2, of: REDIS.name },
      { ratio: 50, of: BULLMQ.name },
    ],
    contenders: [
      ...overBoth([HEADRACE, REDIS, BARE_REDIS]).map((system) =>
        steady(system, { acknowledge: true }),
      ),
      ...overBoth([BULLMQ]).map((system) => steady(system, { acknowledge: true, ...BULLMQ_FLOW })),
      steady(JETSTREAM, { acknowledge: true, window: 16_000 }),
    ],
  },
  {
    id: "durable/backlog",
    title: "Durable, 64 B, filled and then drained",
    ...RATE,
    target: { ratio: 2, of: REDIS.name },
    fixedRounds: 3,
    contenders: [
      ...overBoth([HEADRACE, REDIS, BARE_REDIS]).map((system) => backlog(system, 1e6)),
      ...overBoth([BULLMQ]).map((system) => backlog(system, 10_000)),
      backlog(JETSTREAM, 30_000),
    ],
  },
  {
    id: "durable/send",
    title: "Durable, one awaited send at a time, p50",
    ...TIME,
    target: [
      { ratio: 1.25, of: REDIS.name },
      { ratio: 1.25, detail: "p99" },
    ],
    contenders: overBoth([HEADRACE, REDIS, BULLMQ, JETSTREAM]).map(oneByOne),
  },
  {
    id: "durable/other-rate",
    title: "A channel that is not durable, 1 → 1, 64 B",
    ...RATE,
    target: { ratio: 0.95 },
    contenders: [durableHeadrace("with dataDir", "subject", "c0"), NO_DATA_DIR].map((system) =>
      steady(system, {}),
    ),
  },
  {
    id: "durable/other-trip",
    title: "Round trip on channels that are not durable, beside 20,000 jobs a second, p50",
    ...TIME,
    target: { ratio: 1.5 },
    contenders: [
      durableHeadrace("the jobs are durable", "subject", "ping", "pong"),
      NO_DATA_DIR,
      durableHeadrace("the round trip is durable too", "reference"),
    ].map(tripBesideTraffic),
  },
];
