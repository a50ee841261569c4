import type { Child } from "../harness/scope";
import { cpuNs, peakMiB } from "../harness/usage";
import type { Contender, Workload } from "../harness/workload";
import type { NestProcess, TransportName } from "../processes/nestjs";
import { startNats } from "./servers";
import { overBoth, plainHeadrace, plainRedis, type Startable } from "./systems";

const CALLERS = 256;
/** How far the emitter may run ahead of the handler. */
const WINDOW = 8000;

type App = Child<NestProcess>;
/** Prepares a round, which returns how many messages it handled. */
type Load = (caller: App, service: App) => Promise<(seconds: number) => Promise<number>>;

const TRANSPORTS = overBoth<Startable & { id: TransportName }>([
  { name: "headrace/nestjs", role: "subject", id: "headrace", start: plainHeadrace },
  { name: "Nest's Redis", role: "peer", id: "redis", start: plainRedis },
  { name: "Nest's Redis, auto-pipelined", role: "peer", id: "pipelinedRedis", start: plainRedis },
  { name: "Nest's NATS", role: "peer", id: "nats", start: startNats, transport: "TCP" },
]);

const requests: Load = (caller) =>
  Promise.resolve((seconds) => caller.call.request(seconds, CALLERS));

const events: Load = async (caller, service) => {
  // A late report may arrive after the end of the run.
  service.onReport = (handled) => void caller.call.allow(handled + WINDOW).catch(() => {});
  await caller.call.allow(WINDOW);
  let total = 0;
  return async (seconds) => {
    const before = total;
    total = await caller.call.emit(seconds);
    await service.call.drain(total);
    return total - before;
  };
};

function contenders(load: Load): Contender[] {
  return TRANSPORTS.map((system) => ({
    name: system.name,
    role: system.role,
    transport: system.transport,
    async prepare(scope) {
      const broker = await system.start(scope);
      const service = await scope.fork<NestProcess>("nestjs.js");
      await service.call.serve(system.id, broker.url);
      const caller = await scope.fork<NestProcess>("nestjs.js");
      await caller.call.connect(system.id, broker.url);
      const round = await load(caller, service);
      const pids = [broker.pid, caller.pid, service.pid];
      return async (seconds) => {
        const before = pids.map((pid) => cpuNs([pid]));
        const start = performance.now();
        const count = await round(seconds);
        const elapsedSeconds = (performance.now() - start) / 1000;
        const costs = pids.map((pid, index) => (cpuNs([pid]) - before[index]!) / count);
        return {
          value: count / elapsedSeconds,
          cpuNsPerMessage: costs.reduce((sum, cost) => sum + cost),
          serverCpuNsPerMessage: costs[0],
          serverPeakMiB: peakMiB(broker.pid),
          details: { "caller ns": costs[1]!, "service ns": costs[2]! },
        };
      };
    },
  }));
}

const SHARED = {
  unit: "msg/s",
  better: "higher",
  target: { ratio: 2 },
  optional: true,
  warmUp: 3,
} as const;

export const NESTJS: Workload[] = [
  {
    id: "nestjs/requests",
    title: `NestJS, requests with ${CALLERS} under way`,
    ...SHARED,
    contenders: contenders(requests),
  },
  {
    id: "nestjs/events",
    title: "NestJS, events from one app to another",
    ...SHARED,
    contenders: contenders(events),
  },
];
