import type { Contender, Workload } from "../harness/workload";
import { Flow } from "./flow";
import { HEADRACE, NATS, overBoth, REDIS_LIST, type System } from "./systems";

/** Enough that the consumer is slower than every producer here, and so always has a backlog. */
const WORK_MS = 0.005;

function lateness(id: string, consumer: string, systems: System[], iterate: boolean): Workload {
  const contenderOf = (system: System): Contender => ({
    ...system,
    async prepare(scope) {
      const options = { iterate, workMs: WORK_MS };
      const flow = await Flow.open(scope, system, [await system.start(scope)], options);
      await flow.subscribe();
      const { call } = flow.consumers[0]!;
      return async (seconds) => {
        await call.startTimer();
        const sample = await flow.measure((producer) => producer.post(seconds));
        const { p50, p99, max } = await call.stopTimer();
        const details = {
          p50: p50 / 1000,
          p99: p99 / 1000,
          max: max / 1000,
          "msg/s": sample.value,
        };
        return { ...sample, value: details.p99, details };
      };
    },
  });
  return {
    id,
    title: `How late a 1 ms timer fires beside a saturated ${consumer}, p99`,
    unit: "ms",
    better: "lower",
    // A consumer yields to the event loop after 8 ms.
    target: { value: 10 },
    optional: true,
    contenders: overBoth(systems).map(contenderOf),
  };
}

export const TIMER = [
  lateness("timer/handler", "handler", [HEADRACE, REDIS_LIST, NATS], false),
  lateness("timer/iterate", "for await loop", [HEADRACE, NATS], true),
];
