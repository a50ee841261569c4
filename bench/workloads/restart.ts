import { setTimeout as sleep } from "node:timers/promises";
import { connect } from "headrace";
import { Redis } from "ioredis";
import type { DriverName } from "../drivers";
import type { Scope } from "../harness/scope";
import { peakMiB } from "../harness/usage";
import type { Contender, Sample, Workload } from "../harness/workload";
import { inFreshScope, ROOMY_LIMITS } from "./footprint";
import { scratchFolder, type Server, startHeadrace, startRedis } from "./servers";
import { startClient } from "./systems";

/** A server that keeps its messages in a folder. */
interface Store {
  driver: DriverName;
  start(scope: Scope, folder: string): Promise<Server & { startMs?: number }>;
  countQueued(url: string): Promise<number>;
  afterFill?(url: string): Promise<void>;
}

const HEADRACE: Store = {
  driver: "headrace",
  start: (scope, dataDir) => startHeadrace(scope, { ...ROOMY_LIMITS, dataDir }),
  async countQueued(url) {
    await using client = await connect(url);
    return (await client.stats()).queued;
  },
};

const REDIS: Store = {
  driver: "redisList",
  start: startRedis,
  countQueued(url) {
    const redis = new Redis(url);
    return redis.llen("c0").finally(() => redis.disconnect());
  },
};

/** A rewrite replaces the log of commands with a snapshot, which loads faster. */
const REWRITTEN_REDIS: Store = {
  ...REDIS,
  async afterFill(url) {
    const redis = new Redis(url);
    await redis.bgrewriteaof();
    while (/aof_rewrite_(in_progress|scheduled):1/.test(await redis.info())) await sleep(20);
    redis.disconnect();
  },
};

/** Gives the number of messages stored. The server ends without a shutdown. */
function fill(store: Store, folder: string, count: number): Promise<number> {
  return inFreshScope(async (scope) => {
    const { url } = await store.start(scope, folder);
    const { call } = await startClient(scope, store.driver, { url });
    const stored = (await call.post(Infinity, count)) + (await call.sendOneByOne(0)).count;
    await store.afterFill?.(url);
    return stored;
  });
}

interface Restart {
  stored: number;
  /** From the start of the process until it takes clients. */
  processMs: number;
  /** Of that, in `Broker.start`. */
  startMs: number | undefined;
}

const restarting =
  (figuresOf: (restart: Restart) => Sample) =>
  (name: string, role: Contender["role"], store: Store, count: number): Contender => ({
    name,
    role,
    async prepare(outer, quick) {
      const folder = scratchFolder(outer);
      const stored = await fill(store, folder, quick ? count / 10 : count);
      return () =>
        inFreshScope(async (scope) => {
          const start = performance.now();
          const { pid, url, startMs } = await store.start(scope, folder);
          const processMs = performance.now() - start;
          const queued = await store.countQueued(url);
          if (queued !== stored) throw new Error(`${stored} were stored, and ${queued} came back`);
          return { ...figuresOf({ stored, processMs, startMs }), serverPeakMiB: peakMiB(pid) };
        });
    },
  });

const wholeProcess = restarting(({ processMs, startMs }) => ({
  value: processMs,
  details: startMs === undefined ? undefined : { "ms in Broker.start": startMs },
}));

// Node's own start would hide a cost that grows faster than the backlog.
const eachMessage = restarting(({ stored, startMs = NaN }) => ({
  value: (startMs * 1e6) / stored,
  details: { ms: startMs },
}));

export const RESTART: Workload[] = [
  {
    id: "durable/restart",
    title: "Restart with a million queued 64 B messages, the process's start included",
    unit: "ms",
    better: "lower",
    target: { ratio: 1 },
    optional: true,
    fixedRounds: 3,
    contenders: [
      wholeProcess("Headrace", "subject", HEADRACE, 1e6),
      wholeProcess("Redis, from its AOF", "peer", REDIS, 1e6),
      wholeProcess("Redis, from a rewritten AOF", "reference", REWRITTEN_REDIS, 1e6),
    ],
  },
  {
    id: "durable/load",
    title: "Broker.start's time for each stored message, by backlog",
    unit: "ns",
    better: "lower",
    target: { ratio: 1.5 },
    optional: true,
    fixedRounds: 3,
    contenders: [
      eachMessage("10 million", "subject", HEADRACE, 10e6),
      eachMessage("1 million", "peer", HEADRACE, 1e6),
    ],
  },
];
