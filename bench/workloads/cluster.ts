import type { Scope } from "../harness/scope";
import { type Server, startHeadrace, startNats } from "./servers";
import type { Contender, Workload } from "../harness/workload";
import { Flow, type FlowOptions } from "./flow";
import { HEADRACE, JETSTREAM, NATS, type System } from "./systems";

type Start = (scope: Scope) => Promise<Server[]>;

/** Two brokers with a NATS server between them; or one, which is then both first and last. */
function clusterOf(count: 1 | 2, channels: string[] = []): Start {
  return async (scope) => {
    const nats = await startNats(scope);
    const start = (): Promise<Server> =>
      startHeadrace(scope, { cluster: { servers: nats.url, channels } });
    const first = await start();
    return [first, nats, count === 2 ? await start() : first];
  };
}

function throughputOf(system: System, options: FlowOptions, start?: Start): Contender {
  return {
    ...system,
    async prepare(scope) {
      const servers = start ? await start(scope) : [await system.start(scope)];
      const flow = await Flow.open(scope, system, servers, options);
      await flow.subscribe();
      return (seconds) => flow.measure((producer) => producer.post(seconds));
    },
  };
}

/** Each send is confirmed, and many are on their way at once. */
function confirmedWorkOf(system: System, start?: Start): Contender {
  return {
    ...system,
    async prepare(scope) {
      const servers = start ? await start(scope) : [await system.start(scope)];
      const flow = await Flow.open(scope, system, servers, WORK);
      await flow.subscribe();
      return (seconds) => flow.measure((producer) => producer.send(seconds));
    },
  };
}

/** Slow enough that each message is forwarded alone. */
function latencyOf(system: System, start?: Start): Contender {
  return {
    ...system,
    async prepare(scope) {
      const servers = start ? await start(scope) : [await system.start(scope)];
      const flow = await Flow.open(scope, system, servers, { ...GROUP, timed: true });
      await flow.subscribe();
      return async (seconds) => {
        const sample = await flow.measure((producer) => producer.postAtRate(seconds, 500));
        const { p50, p99 } = await flow.consumers[0]!.call.takePercentiles();
        return { ...sample, value: p50, details: { p50, p99 } };
      };
    },
  };
}

// The bridge runs once a batch, so it is slow to reach the optimising compiler.
const COMMON = { unit: "msg/s", better: "higher", optional: true, warmUp: 3 } as const;
const GROUP = { members: 1 };
const ROOMS = { ...GROUP, channels: 1000, run: 1, window: 8000 };
const WORK = { acknowledge: true, window: 4000 };

function local(id: string, title: string, options: FlowOptions): Workload {
  const on = throughputOf({ ...HEADRACE, name: "cluster on" }, options, clusterOf(1, ["jobs.*"]));
  const off = throughputOf({ ...HEADRACE, name: "cluster off", role: "peer" }, options);
  return { id, title, ...COMMON, target: { ratio: 0.9 }, contenders: [on, off] };
}

export const CLUSTER: Workload[] = [
  {
    id: "cluster/group",
    title: "A group across two brokers, 64 B",
    ...COMMON,
    target: { ratio: 2 },
    contenders: [throughputOf(HEADRACE, GROUP, clusterOf(2)), throughputOf(NATS, GROUP)],
  },
  {
    id: "cluster/rooms",
    title: "1,000 groups across two brokers, each message to the next",
    ...COMMON,
    target: { ratio: 0.7 },
    contenders: [throughputOf(HEADRACE, ROOMS, clusterOf(2)), throughputOf(NATS, ROOMS)],
  },
  {
    id: "cluster/latency",
    title: "One group across two brokers at 500 a second, one way, p50",
    ...COMMON,
    unit: "µs",
    better: "lower",
    contenders: [latencyOf(HEADRACE, clusterOf(2)), latencyOf(NATS)],
  },
  local("cluster/local", "Local traffic on a channel, 64 B", {}),
  local("cluster/local-group", "Local traffic to a group, 64 B", GROUP),
  {
    id: "cluster/queue",
    title: "Confirmed and acknowledged work on a cluster channel, one replica on disk",
    ...COMMON,
    target: { ratio: 1 },
    contenders: [
      confirmedWorkOf(HEADRACE, clusterOf(2, ["c0"])),
      confirmedWorkOf({ ...JETSTREAM, driver: "jetstreamOnDisk" }),
    ],
  },
];
