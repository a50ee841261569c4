import { execFile } from "node:child_process";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";
import { Scope } from "../harness/scope";
import { startHeadrace } from "./servers";
import { cpuNs, residentBytes } from "../harness/usage";
import type { Contender, Workload } from "../harness/workload";
import { HEADRACE, ONE_CHANNEL, REDIS_LIST, startClient, type System } from "./systems";

const QUEUED = 1_000_000;
export const SETTLE_MS = 300;

/** Default limits would refuse a backlog of millions. */
export const ROOMY_LIMITS = {
  capacity: 20_000_000,
  maxChannelBytes: 2 ** 31,
  maxMemoryBytes: 2 ** 31,
};
export const ROOMY: System = {
  ...HEADRACE,
  start: (scope, transport) => startHeadrace(scope, ROOMY_LIMITS, transport),
};

/** Runs `measure` on processes of its own, for a figure that earlier rounds would disturb. */
export async function inFreshScope<Result>(
  measure: (scope: Scope) => Promise<Result>,
): Promise<Result> {
  const scope = new Scope();
  try {
    return await measure(scope);
  } finally {
    await scope.end();
  }
}

async function bytesPerMessage(scope: Scope, system: System): Promise<{ value: number }> {
  const { pid, url } = await system.start(scope);
  const producer = await startClient(scope, system.driver, { url });
  await sleep(SETTLE_MS);
  const before = residentBytes(pid);
  const queued = await producer.call.post(Infinity, QUEUED);
  await sleep(SETTLE_MS);
  return { value: (residentBytes(pid) - before) / queued };
}

const queueing = (system: System): Contender => ({
  ...system,
  prepare: () => Promise.resolve(() => inFreshScope((scope) => bytesPerMessage(scope, system))),
});

const idling: Contender = {
  ...HEADRACE,
  async prepare(scope) {
    const { pid, url } = await HEADRACE.start(scope);
    const clients = await startClient(
      scope,
      "headrace",
      { url },
      { ...ONE_CHANNEL, channels: 10 },
      10,
    );
    await clients.call.consume(1, Infinity, false);
    return async (seconds) => {
      const [cpuBefore, start] = [cpuNs([pid]), performance.now()];
      await sleep(4000 * seconds);
      return { value: (cpuNs([pid]) - cpuBefore) / (performance.now() - start) / 1e4 };
    };
  },
};

const IMPORTS_PER_ROUND = 5;

/** In a fresh process, without Node's own start. */
async function timeImport(name: string): Promise<{ ms: number; cpuMs: number }> {
  const program = `const [cpu, start] = [process.cpuUsage(), performance.now()];
    await import("${name}");
    const [ms, { user, system }] = [performance.now() - start, process.cpuUsage(cpu)];
    console.log(JSON.stringify({ ms, cpuMs: (user + system) / 1000 }));`;
  const args = ["--input-type=module", "--eval", program];
  const { stdout } = await promisify(execFile)(process.execPath, args);
  return JSON.parse(stdout) as { ms: number; cpuMs: number };
}

const importing = (name: string, role: Contender["role"]): Contender => ({
  name,
  role,
  prepare: () =>
    Promise.resolve(async () => {
      const runs = [];
      for (let run = 0; run < IMPORTS_PER_ROUND; run++) runs.push(await timeImport(name));
      const { ms, cpuMs } = runs.sort((a, b) => a.ms - b.ms)[IMPORTS_PER_ROUND >> 1]!;
      return { value: ms, details: { "CPU ms": cpuMs } };
    }),
});

export const FOOTPRINT: Workload[] = [
  {
    id: "memory",
    title: "Resident memory for each of a million queued 64 B messages",
    unit: "B",
    better: "lower",
    target: { value: 85 },
    fixedRounds: 2,
    contenders: [ROOMY, REDIS_LIST].map(queueing),
  },
  {
    id: "idle",
    title: "An idle broker with 10 subscribed clients",
    unit: "% of a core",
    better: "lower",
    target: { value: 0.5 },
    fixedRounds: 1,
    contenders: [idling],
  },
  {
    id: "import",
    title: "Importing the package in a fresh process",
    unit: "ms",
    better: "lower",
    target: { ratio: 1 },
    fixedRounds: 5,
    contenders: [
      importing("headrace/client", "subject"),
      importing("headrace", "subject"),
      importing("ioredis", "peer"),
    ],
  },
];
