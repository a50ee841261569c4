import type { Contender, Workload } from "../harness/workload";
import { Flow, type FlowOptions } from "./flow";
import {
  HEADRACE,
  JETSTREAM,
  NATS,
  REDIS_LIST,
  REDIS_PUBSUB,
  REDIS_STREAMS,
  RELAY,
  type System,
} from "./systems";

function comparison(
  id: string,
  title: string,
  ratio: number,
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
  const contenders = systems.map(contenderOf);
  return { id, title, unit: "msg/s", better: "higher", target: { ratio }, contenders };
}

const ONE_TO_ONE = [HEADRACE, REDIS_LIST, NATS];

export const THROUGHPUT = [
  comparison("post/64", "1 → 1, 64 B", 4, [...ONE_TO_ONE, RELAY], {}),
  comparison("post/1k", "1 → 1, 1 KiB", 2, [...ONE_TO_ONE, RELAY], { body: 1024, window: 16_000 }),
  comparison("post/objects", "1 → 1, small objects", 2, ONE_TO_ONE, { body: "object" }),
  comparison(
    "send",
    "Pipelined send, a promise each",
    2,
    [HEADRACE, REDIS_LIST, JETSTREAM],
    {},
    "send",
  ),
  comparison("ack", "Acknowledged work, 1 → 4", 5, [HEADRACE, REDIS_STREAMS, JETSTREAM], {
    acknowledge: true,
    workers: 4,
  }),
  comparison(
    "group",
    "Group of 100 in one process, deliveries",
    1,
    [HEADRACE, REDIS_PUBSUB, NATS],
    {
      members: 100,
      run: 100,
      window: 12_000,
    },
  ),
];
