import type { ClientProcess, Percentiles } from "../processes/client";
import type { Scope, Child } from "../harness/scope";
import { cpuNs } from "../harness/usage";
import type { Contender, Round, Workload } from "../harness/workload";
import { Flow } from "./flow";
import {
  HEADRACE,
  NATS,
  ONE_CHANNEL,
  over,
  OVER_LIBZMQ,
  overBoth,
  REDIS_LIST,
  REDIS_PUBSUB,
  RELAY,
  startClient,
  type System,
} from "./systems";

const POSTS_PER_SECOND = 100_000;

export function detailsOf({ p50, p99, p999 }: Percentiles): Record<string, number> {
  return { p50, p99, "p99.9": p999 };
}

/** Two clients, one of which echoes the other's pings. */
export async function startPingPong(
  scope: Scope,
  { driver }: System,
  url: string,
): Promise<[pinger: Child<ClientProcess>, echoer: Child<ClientProcess>]> {
  const start = (): Promise<Child<ClientProcess>> => startClient(scope, driver, { url });
  const [pinger, echoer] = await Promise.all([start(), start()]);
  await Promise.all([pinger.call.receivePongs(), echoer.call.echo()]);
  return [pinger, echoer];
}

function pingRound(pinger: Child<ClientProcess>, others: { pid: number }[]): Round {
  const pids = [pinger, ...others].map(({ pid }) => pid);
  return async (seconds) => {
    const cpuBefore = cpuNs(pids);
    const trips = await pinger.call.ping(seconds);
    const cpuNsPerMessage = (cpuNs(pids) - cpuBefore) / (2 * trips.count);
    return { value: trips.p50, cpuNsPerMessage, details: detailsOf(trips) };
  };
}

const remoteTrip = (system: System): Contender => ({
  ...system,
  async prepare(scope) {
    const server = await system.start(scope);
    const [pinger, echoer] = await startPingPong(scope, system, server.url);
    return pingRound(pinger, [echoer, server]);
  },
});

const embeddedTrip: Contender = {
  name: "Headrace, embedded",
  role: "subject",
  target: { ratio: 0.25 },
  async prepare(scope) {
    const both = await startClient(scope, "embedded", { url: "" }, ONE_CHANNEL, 2);
    await Promise.all([both.call.receivePongs(), both.call.echo()]);
    return pingRound(both, []);
  },
};

const underLoad = (system: System): Contender => ({
  ...system,
  async prepare(scope) {
    const flow = await Flow.open(scope, system, [await system.start(scope)], { timed: true });
    await flow.subscribe();
    return async (seconds) => {
      const sample = await flow.measure((producer) =>
        producer.postAtRate(seconds, POSTS_PER_SECOND),
      );
      const latency = await flow.consumers[0]!.call.takePercentiles();
      return { ...sample, value: latency.p99, details: detailsOf(latency) };
    };
  },
});

const LOWER = { unit: "µs", better: "lower", target: { ratio: 1 } } as const;

export const LATENCY: Workload[] = [
  {
    id: "latency/idle",
    title: "Idle round trip, p50",
    warmUp: 3,
    ...LOWER,
    contenders: [
      { ...remoteTrip(over("Unix", HEADRACE)), target: { ratio: 0.8 } },
      remoteTrip(over("TCP", HEADRACE)),
      embeddedTrip,
      ...overBoth([REDIS_PUBSUB, NATS, RELAY, OVER_LIBZMQ]).map(remoteTrip),
    ],
  },
  {
    id: "latency/load",
    title: "p99 at 100,000 a second",
    warmUp: 2,
    ...LOWER,
    contenders: overBoth([HEADRACE, REDIS_LIST, NATS]).map(underLoad),
  },
];
