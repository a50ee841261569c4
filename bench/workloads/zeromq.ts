import type { DriverName } from "../drivers";
import type { Contender, Workload } from "../harness/workload";
import { Flow } from "./flow";
import { freePort } from "./servers";

function contender(name: string, role: Contender["role"], driver: DriverName): Contender {
  return {
    name,
    role,
    async prepare(scope) {
      // The consumer listens, so there is no server to measure.
      const address = { pid: process.pid, url: `tcp://127.0.0.1:${await freePort()}` };
      const flow = await (await Flow.open(scope, { driver }, [address], {})).subscribe();
      return async (seconds) => {
        const { value, cpuNsPerMessage } = await flow.measure((producer) => producer.post(seconds));
        return { value, cpuNsPerMessage };
      };
    },
  };
}

export const ZEROMQ: Workload = {
  id: "zeromq",
  title: "A zeromq.js PUSH to a Node consumer, 64 B",
  unit: "msg/s",
  better: "higher",
  target: { ratio: 1 },
  optional: true,
  contenders: [
    contender("Headrace's pull socket", "subject", "zeromqGateway"),
    contender("zeromq.js PULL", "peer", "zeromq"),
  ],
};
