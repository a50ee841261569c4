import { cpuNs } from "../harness/usage";
import type { Contender, Workload } from "../harness/workload";
import { Flow, type FlowOptions } from "./flow";
import { HEADRACE } from "./systems";

/** The producer may be what limits the rate, so the consumer's own cost is shown too. */
const consuming = (name: string, role: Contender["role"], options: FlowOptions): Contender => ({
  name,
  role,
  async prepare(scope) {
    const flow = await Flow.open(scope, HEADRACE, [await HEADRACE.start(scope)], options);
    await flow.subscribe();
    const consumers = flow.consumers.map(({ pid }) => pid);
    return async (seconds) => {
      const [cpuBefore, start] = [cpuNs(consumers), performance.now()];
      const sample = await flow.measure((producer) => producer.post(seconds));
      const messages = (sample.value * (performance.now() - start)) / 1000;
      const details = { "ns in the consumer": (cpuNs(consumers) - cpuBefore) / messages };
      return { ...sample, details };
    };
  },
});

function pair(suffix: string, options: FlowOptions): Contender[] {
  const single = consuming(`subscribe${suffix}`, "peer", options);
  const batch = consuming(`subscribeBatch${suffix}`, "subject", { ...options, inBatches: true });
  return [{ ...batch, target: { ratio: 1, of: single.name } }, single];
}

export const BATCH: Workload = {
  id: "batch",
  title: "A handler for each batch against one for each message, 1 → 1, 64 B",
  unit: "msg/s",
  better: "higher",
  optional: true,
  contenders: [
    ...pair("", {}),
    ...pair(" with ack", { acknowledge: true }),
    ...pair(", async with ack", { acknowledge: true, asJobs: true }),
  ],
};
