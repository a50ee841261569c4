import { cpuNs, peakMiB } from "../harness/usage";
import type { Contender, Workload } from "../harness/workload";
import { Flow, type FlowOptions } from "./flow";
import {
  CALLERS,
  HEADRACE,
  JETSTREAM,
  NATS,
  over,
  OVER_LIBZMQ,
  overBoth,
  REDIS_LIST,
  REDIS_PUBSUB,
  REDIS_STREAMS,
  RELAY,
  startClient,
  type System,
} from "./systems";

function comparison(
  id: string,
  title: string,
  target: Workload["target"],
  systems: System[],
  options: FlowOptions,
  method: "post" | "send" = "post",
): Workload {
  const contenderOf = (system: System): Contender => ({
    ...system,
    async prepare(scope) {
      const flow = await Flow.open(scope, system, [await system.start(scope)], options);
      await flow.subscribe();
      return (seconds) => flow.measure((producer) => producer[method](seconds));
    },
  });
  const contenders = overBoth(systems).map(contenderOf);
  return { id, title, unit: "msg/s", better: "higher", target, contenders };
}

const requesting = (system: System): Contender => ({
  ...system,
  async prepare(scope) {
    const { pid, url } = await system.start(scope);
    const caller = await startClient(scope, system.driver, { url });
    const responder = await startClient(scope, system.driver, { url });
    await responder.call.respond();
    const pids = [pid, caller.pid, responder.pid];
    return async (seconds) => {
      const [cpuBefore, serverCpuBefore, start] = [cpuNs(pids), cpuNs([pid]), performance.now()];
      const replies = await caller.call.request(seconds, CALLERS);
      return {
        value: (1000 * replies) / (performance.now() - start),
        cpuNsPerMessage: (cpuNs(pids) - cpuBefore) / replies,
        serverCpuNsPerMessage: (cpuNs([pid]) - serverCpuBefore) / replies,
        serverPeakMiB: peakMiB(pid),
      };
    };
  },
});

const ONE_TO_ONE = [HEADRACE, REDIS_LIST, NATS];
const CONFIRMED = { confirmEvery: 5000 };
/** Each tick writes 1 MiB, so that no client has to gather a whole window in one buffer. */
const LARGE = { body: 65_536, run: 16, batchRuns: 1, window: 256, reuseBuffers: true };

export const THROUGHPUT: Workload[] = [
  comparison("post/64", "1 → 1, 64 B", { ratio: 6 }, [...ONE_TO_ONE, RELAY, OVER_LIBZMQ], {}),
  comparison("post/1k", "1 → 1, 1 KiB", { ratio: 2.5 }, [...ONE_TO_ONE, RELAY], {
    body: 1024,
    window: 16_000,
  }),
  comparison("post/64k", "1 → 1, 64 KiB", { ratio: 1.5 }, ONE_TO_ONE, LARGE),
  comparison("post/objects", "1 → 1, small objects", { ratio: 3 }, ONE_TO_ONE, { body: "object" }),
  comparison(
    "post/confirm",
    "64 B, confirmed after every 5,000",
    { ratio: 5 },
    ONE_TO_ONE,
    CONFIRMED,
  ),
  comparison(
    "post/iterate",
    "64 B, confirmed, into a for await loop",
    { ratio: 6 },
    [HEADRACE, NATS],
    { ...CONFIRMED, iterate: true },
  ),
  comparison(
    "post/scatter",
    "64 B, each to the next of 1,000 channels",
    { ratio: 3, of: NATS.name },
    [HEADRACE, REDIS_PUBSUB, NATS],
    { channels: 1000, run: 1 },
  ),
  {
    id: "request",
    title: `Requests, ${CALLERS} at a time`,
    unit: "msg/s",
    better: "higher",
    target: { ratio: 5 },
    warmUp: 1.5,
    contenders: overBoth([HEADRACE, NATS]).map(requesting),
  },
  comparison(
    "send",
    "Pipelined send, a promise each",
    { ratio: 2 },
    [HEADRACE, REDIS_LIST, JETSTREAM],
    {},
    "send",
  ),
  comparison(
    "ack",
    "Acknowledged work, 1 → 4",
    { ratio: 5 },
    [HEADRACE, REDIS_STREAMS, JETSTREAM],
    { acknowledge: true, workers: 4 },
  ),
  comparison(
    "group",
    "Group of 100 in one process, deliveries",
    { ratio: 1.3 },
    [HEADRACE, REDIS_PUBSUB, NATS],
    { members: 100, run: 100, window: 12_000 },
  ),
];

const ENCRYPTED = ONE_TO_ONE.map((system) => over("encrypted", system));

export const KEYS: Workload[] = [
  comparison("keys/64", "CURVE against TLS, on TCP, 64 B", { ratio: 1 }, ENCRYPTED, {}),
  comparison("keys/1k", "CURVE against TLS, on TCP, 1 KiB", { ratio: 1.3 }, ENCRYPTED, {
    body: 1024,
    window: 16_000,
  }),
].map((workload) => ({ ...workload, optional: true }));
