import { connect } from "headrace";
import type { Scope } from "../harness/scope";
import type { Contender, Sample, Workload } from "../harness/workload";
import { Flow, type FlowOptions } from "./flow";
import { inFreshScope, ROOMY } from "./footprint";
import { startPingPong } from "./latency";

/** The cost of a message is the CPU time of producer, broker and consumer together. */
function costOf(sample: Sample): Sample {
  const details = { "msg/s": sample.value, "broker ns": sample.serverCpuNsPerMessage! };
  return { ...sample, value: sample.cpuNsPerMessage!, details };
}

const steady = (name: string, role: Contender["role"], options: FlowOptions): Contender => ({
  name,
  role,
  async prepare(scope) {
    const flow = await Flow.open(scope, ROOMY, [await ROOMY.start(scope)], options);
    await flow.subscribe();
    // Every channel is used before any round, so that none is measured while new.
    const visits = 2 * (options.channels ?? 1) * (options.run ?? 1);
    await flow.measure((producer) => producer.post(Infinity, visits));
    return async (seconds) => costOf(await flow.measure((producer) => producer.post(seconds)));
  },
});

/** Fills the channel, and only then drains it. */
const backlog = (name: string, role: Contender["role"], count: number): Contender => ({
  name,
  role,
  prepare: (_, quick) =>
    Promise.resolve(() =>
      inFreshScope(async (scope) => {
        const flow = await Flow.open(scope, ROOMY, [await ROOMY.start(scope)], {});
        const sample = await flow.measure(async (producer) => {
          const total = await producer.post(Infinity, quick ? count / 10 : count);
          await flow.subscribe();
          return total;
        });
        return costOf(sample);
      }),
    ),
});

/** The slowest round trip of two other clients while a million messages expire at one instant. */
async function worstStall(scope: Scope, channels: number): Promise<Sample> {
  const { url } = await ROOMY.start(scope);
  const [pinger] = await startPingPong(scope, ROOMY, url);
  await pinger.call.ping(0.5);
  await using client = await connect(url);
  const body = Buffer.alloc(64);
  const instant = performance.now() + 3000;
  for (let sent = 0; sent < 1_000_000; sent++) {
    const channel = `c${Math.floor((sent * channels) / 1_000_000)}`;
    // TTLs in whole steps keep the runs long; all still end within one step.
    const ttlMs = Math.ceil((instant - performance.now()) / 10) * 10;
    if (!client.post(channel, body, { ttlMs })) await client.confirm();
  }
  await client.confirm();
  const before = await client.stats();
  await pinger.call.ping((instant - performance.now() - 50) / 1000);
  const { max } = await pinger.call.ping(0.4);
  const after = await client.stats();
  if (before.expired !== 0 || after.expired !== 1_000_000) {
    throw new Error(
      `${before.expired} expired before the measurement, and ${after.expired} by its end`,
    );
  }
  return { value: max / 1000 };
}

const expiring = (name: string, channels: number): Contender => ({
  name,
  role: "subject",
  prepare: () => Promise.resolve(() => inFreshScope((scope) => worstStall(scope, channels))),
});

const COST = { unit: "ns", better: "lower", target: { ratio: 1.5 } } as const;
const TEN_RUNS_OF_100 = { run: 100, batchRuns: 10 };
const ONE_RUN_OF_500 = { run: 500, batchRuns: 1 };

export const SCALE: Workload[] = [
  {
    id: "scale/channels",
    title: "CPU for each message, by active channels (batches of 10 runs of 100)",
    ...COST,
    contenders: [
      steady("100,000 channels", "subject", { ...TEN_RUNS_OF_100, channels: 100_000 }),
      steady("1 channel", "peer", TEN_RUNS_OF_100),
    ],
  },
  {
    id: "scale/connections",
    warmUp: 2,
    title: "CPU for each message, by connections (batches of 500)",
    ...COST,
    contenders: [
      steady("1,000 connections", "subject", {
        ...ONE_RUN_OF_500,
        channels: 500,
        connections: 500,
      }),
      steady("10 connections", "peer", { ...ONE_RUN_OF_500, channels: 5, connections: 5 }),
    ],
  },
  {
    id: "scale/backlog",
    title: "CPU for each message, by backlog",
    ...COST,
    fixedRounds: 1,
    contenders: [backlog("10 million", "subject", 10e6), backlog("1 million", "peer", 1e6)],
  },
  {
    id: "scale/expiry",
    title: "Worst round trip while a million messages expire",
    unit: "ms",
    better: "lower",
    target: { value: 10 },
    fixedRounds: 1,
    contenders: [expiring("in 1 channel", 1), expiring("in 100,000 channels", 100_000)],
  },
];
