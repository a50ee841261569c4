// A backlog in a folder, and the servers that hold it one after another.
import { statfsSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { connect, type Stats } from "headrace";
import type { DriverName } from "../drivers";
import { bytesIn, makeCold } from "../harness/page-cache";
import { type Scope, Unavailable } from "../harness/scope";
import { peakMiB } from "../harness/usage";
import type { BrokerProcess } from "../processes/broker";
import type { ClientProcess, Traffic } from "../processes/client";
import { Drain, JOB_BYTES, startWorker } from "./backlog-drain";
import { inFreshScope } from "./footprint";
import { scratchFolder, type Server, startNats } from "./servers";

const TMPFS = 0x01021994;
const ROOM_FOR_EACH_JOB = 1.5 * JOB_BYTES;
const WATCH_MS = 250;

export interface StoringServer extends Server {
  /** An orderly end. */
  close(): Promise<void>;
}

export interface Store {
  driver: DriverName;
  start(scope: Scope, folder: string): Promise<StoringServer>;
}

export const HEADRACE_STORE: Store = {
  driver: "headrace",
  async start(scope, dataDir) {
    const { pid, call } = await scope.fork<BrokerProcess>("broker.js");
    const { url } = await call.start({ listen: "tcp://127.0.0.1:0", dataDir });
    return { pid, url, close: () => call.close() };
  },
};

export const JETSTREAM_STORE: Store = {
  driver: "jetstreamOnDisk",
  async start(scope, folder) {
    const server = await startNats(scope, "TCP", folder);
    return { ...server, close: () => scope.signal(server.pid, "SIGINT") };
  },
};

export async function statsOf({ url }: Server): Promise<Stats> {
  await using client = await connect(url, { timeoutMs: 30_000 });
  return await client.stats();
}

/** Gives Headrace's highest `memoryBytes` while the work lasts. */
export async function peakMemoryBytes({ url }: Server, work: Promise<unknown>): Promise<number> {
  const ended = work.then(
    () => true,
    () => true,
  );
  await using client = await connect(url, { timeoutMs: 30_000 });
  let peak = 0;
  do peak = Math.max(peak, (await client.stats()).memoryBytes);
  while (!(await Promise.race([ended, sleep(WATCH_MS)])));
  await work;
  return Math.max(peak, (await client.stats()).memoryBytes);
}

export class Backlog {
  readonly folder: string;
  /** Of all its servers so far. */
  peakMiB = 0;
  private readonly figures: Record<string, number>;

  /** Its files last until the scope ends. */
  constructor(
    private readonly outer: Scope,
    private readonly store: Store,
    readonly count: number,
    private readonly traffic: Traffic,
  ) {
    this.folder = scratchFolder(outer);
    this.figures = { jobs: count };
    const { type, bavail, bsize } = statfsSync(this.folder);
    const gibibytes = (count * ROOM_FOR_EACH_JOB) / 2 ** 30;
    if (gibibytes > 1 && (type === TMPFS || (bavail * bsize) / 2 ** 30 < gibibytes))
      throw new Unavailable(`set TMPDIR to a disk with ${Math.ceil(gibibytes)} GiB free`);
  }

  get details(): Record<string, number> {
    return { ...this.figures };
  }

  /** Runs a server on the folder. What `use` leaves running is then ended at once. */
  serve<Result>(use: (server: StoringServer, scope: Scope) => Promise<Result>): Promise<Result> {
    return inFreshScope(async (scope) => {
      const server = await this.store.start(scope, this.folder);
      const result = await use(server, scope);
      this.notePeak(server);
      return result;
    });
  }

  async fill(scope: Scope, { url }: Server, delayMs = 0): Promise<void> {
    const { call } = await startWorker(scope, this.store.driver, url, this.traffic);
    const start = performance.now();
    if (delayMs > 0) await call.postDelayed(this.count, { fromMs: delayMs, spreadMs: 1 });
    else if (this.store === HEADRACE_STORE) await call.post(Infinity, this.count);
    // JetStream confirms no post, and may drop what it cannot keep up with.
    else await call.send(Infinity, this.count);
    this.figures["fill/s"] = (1000 * this.count) / (performance.now() - start);
  }

  /** Closes the server, and notes the size of the files. */
  async close(server: StoringServer): Promise<void> {
    this.notePeak(server);
    await server.close();
    this.figures["MiB of files"] = bytesIn(this.folder) / 2 ** 20;
  }

  async kill(scope: Scope, server: Server): Promise<void> {
    this.notePeak(server);
    await scope.signal(server.pid, "SIGKILL");
  }

  makeCold(): Promise<void> {
    return makeCold(this.outer, this.folder);
  }

  /** Milliseconds from a process's start, with a cold cache, until it delivers. The job stays. */
  async timeFirstJob(
    afterwards: (server: StoringServer, scope: Scope) => Promise<void> = async () => {},
  ): Promise<number> {
    await this.makeCold();
    return inFreshScope(async (clientScope) => {
      const { call } = await clientScope.fork<ClientProcess>("client.js");
      // The client's own start is not the server's.
      await call.tally();
      const start = performance.now();
      return this.serve(async (server, scope) => {
        await call.connect(this.store.driver, { url: server.url, acknowledge: true }, this.traffic);
        await call.borrowFirst();
        const elapsedMs = performance.now() - start;
        await clientScope.end();
        await afterwards(server, scope);
        return elapsedMs;
      });
    });
  }

  /** `meanwhile` can wait for each eighth of it. Gives jobs a second. */
  async drain(
    scope: Scope,
    { url }: Server,
    meanwhile: (drain: Drain) => Promise<void> = async () => {},
  ): Promise<number> {
    const consumer = await startWorker(scope, this.store.driver, url, this.traffic);
    const drain = await Drain.start(consumer, this.count, 8);
    await meanwhile(drain);
    return (this.figures["drain/s"] = this.count / (await drain.finish()));
  }

  /** A process that has ended has no figure. */
  private notePeak({ pid }: Server): void {
    this.peakMiB = Math.max(this.peakMiB, peakMiB(pid) || 0);
  }
}
