import { setTimeout as sleep } from "node:timers/promises";
import type { DriverOptions } from "../drivers/driver";
import type { ClientProcess, Traffic } from "../processes/client";
import type { Remote, Scope, Child } from "../harness/scope";
import type { Server } from "./servers";
import { cpuNs, peakMiB } from "../harness/usage";
import type { Sample } from "../harness/workload";
import { ONE_CHANNEL, startClient, type System } from "./systems";

const DRAIN_MS = 60_000;

export interface FlowOptions
  extends Partial<Traffic>, Pick<DriverOptions, "keyed" | "asJobs" | "inBatches" | "concurrency"> {
  acknowledge?: boolean;
  /** Consumers use a `for await` loop. */
  iterate?: boolean;
  /** Makes the channel a group, with this many members in the consumer's process. */
  members?: number;
  /** Consumer processes that share the channel. */
  workers?: number;
  /** For each process. */
  connections?: number;
  /** Consumers record each message's latency. */
  timed?: boolean;
}

/** What consumers tally for the first `total` messages, if each comes this many times. */
export function sumOfNumbers(total: number, copies = 1): number {
  return Number(BigInt.asIntN(32, ((BigInt(total) * BigInt(total - 1)) / 2n) * BigInt(copies)));
}

/** A producer and its consumers, each in a process of its own. */
export class Flow {
  private sent = 0;

  private constructor(
    private readonly servers: Server[],
    private readonly producer: Child<ClientProcess>,
    readonly consumers: Child<ClientProcess>[],
    private readonly options: FlowOptions,
  ) {}

  /** The producer uses the first server, and the consumers the last. */
  static async open(
    scope: Scope,
    { driver }: Pick<System, "driver">,
    servers: Server[],
    options: FlowOptions,
  ): Promise<Flow> {
    const traffic = { ...ONE_CHANNEL, ...options };
    const start = ({ url, security, tls }: Server): Promise<Child<ClientProcess>> => {
      const { acknowledge, asJobs, inBatches, iterate, keyed, lanes } = options;
      const { concurrency, members, connections } = options;
      const how = {
        url,
        security,
        tls,
        iterate,
        inBatches,
        acknowledge,
        keyed,
        asJobs,
        lanes,
        concurrency,
        objects: traffic.body === "object",
        group: members !== undefined,
      };
      return startClient(scope, driver, how, traffic, connections);
    };
    const producer = await start(servers[0]!);
    const consumers = await Promise.all(
      Array.from({ length: options.workers ?? 1 }, () => start(servers.at(-1)!)),
    );
    return new Flow(servers, producer, consumers, options);
  }

  /** Those of its servers and clients. */
  get pids(): number[] {
    return [...new Set(this.servers), this.producer, ...this.consumers].map(({ pid }) => pid);
  }

  /** Every system gets the same end-to-end window, since some would otherwise drop or buffer. */
  async subscribe(): Promise<this> {
    const { members = 1, timed = false, window = ONE_CHANNEL.window } = this.options;
    const counts = this.consumers.map(() => 0);
    const reportEvery = Math.ceil((window * members) / 4 / counts.length);
    for (const [index, consumer] of this.consumers.entries()) {
      consumer.onReport = (count) => {
        counts[index] = count;
        const consumed = counts.reduce((sum, each) => sum + each) / members;
        // A late report may arrive after the end of the run.
        this.producer.call.allow(consumed).catch(() => {});
      };
      await consumer.call.consume(members, reportEvery, timed);
    }
    await this.producer.call.allow(0);
    return this;
  }

  /** Deliveries a second, from the first send until the consumers have counted the last. */
  async measure(produce: (producer: Remote<ClientProcess>) => Promise<number>): Promise<Sample> {
    const serverPids = [...new Set(this.servers)].map(({ pid }) => pid);
    const { pids } = this;
    const cpuBefore = cpuNs(pids);
    const serverCpuBefore = cpuNs(serverPids);
    const start = performance.now();
    const total = await produce(this.producer.call);
    await this.drain(total);
    const seconds = (performance.now() - start) / 1000;
    const deliveries = (total - this.sent) * (this.options.members ?? 1);
    this.sent = total;
    return {
      value: deliveries / seconds,
      cpuNsPerMessage: (cpuNs(pids) - cpuBefore) / deliveries,
      serverCpuNsPerMessage: (cpuNs(serverPids) - serverCpuBefore) / deliveries,
      serverPeakMiB: Math.max(...this.servers.map(({ pid }) => peakMiB(pid))),
    };
  }

  private async drain(total: number): Promise<void> {
    const members = this.options.members ?? 1;
    const expectedSum = sumOfNumbers(total, members);
    for (const end = performance.now() + DRAIN_MS; ; await sleep(2)) {
      const tallies = await Promise.all(this.consumers.map(({ call }) => call.tally()));
      const received = tallies.reduce((all, tally) => all + tally.received, 0);
      const sum = tallies.reduce((all, tally) => (all + tally.sum) | 0, 0);
      if (received === total * members && sum === expectedSum) return;
      if (received >= total * members || performance.now() > end) {
        throw new Error(`${total * members} were due, and ${received} came, or the wrong ones`);
      }
    }
  }
}
