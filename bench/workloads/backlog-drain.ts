// The consumer of a backlog, and what its drain is compared with.
import { setTimeout as sleep } from "node:timers/promises";
import type { DriverName } from "../drivers";
import type { Child, Scope } from "../harness/scope";
import type { ClientProcess, Traffic } from "../processes/client";
import { sumOfNumbers } from "./flow";
import { ONE_CHANNEL, startClient } from "./systems";

export const JOB_BYTES = 1024;
export const JOBS: Traffic = { ...ONE_CHANNEL, body: JOB_BYTES };

const LIVENESS_MS = 500;
/** Whole runs that come to just under 64 MiB. */
const JOBS_IN_MEMORY = 65_000;
const WARM_UP_DRAINS = 2;

/** The acknowledged drain of one backlog. */
export class Drain {
  private received = 0;
  private onProgress = (): void => {};
  private readonly startedAt = performance.now();

  /** `total` includes all that this consumer has had before. */
  private constructor(
    private readonly consumer: Child<ClientProcess>,
    private readonly total: number,
  ) {
    consumer.onReport = (received) => {
      this.received = received;
      this.onProgress();
    };
  }

  /** Its progress is known at each of `steps` equal parts. */
  static async start(consumer: Child<ClientProcess>, total: number, steps = 1): Promise<Drain> {
    const drain = new Drain(consumer, total);
    await consumer.call.consume(1, total / steps, false);
    return drain;
  }

  /** Gives the seconds from its start. */
  async reach(share: number): Promise<number> {
    while (this.received < share * this.total) {
      const progress = new Promise<boolean>((resolve) => (this.onProgress = () => resolve(true)));
      // A consumer that has ended rejects the call.
      if (!(await Promise.race([progress, sleep(LIVENESS_MS)]))) await this.consumer.call.tally();
    }
    return (performance.now() - this.startedAt) / 1000;
  }

  /** The same for its end, with a check that each job came once. */
  async finish(): Promise<number> {
    const seconds = await this.reach(1);
    const { received, sum } = await this.consumer.call.tally();
    if (received === this.total && sum === sumOfNumbers(this.total)) return seconds;
    throw new Error(`${this.total} were due, and ${received} came, or the wrong ones`);
  }
}

export function startWorker(
  scope: Scope,
  driver: DriverName,
  url: string,
  traffic: Traffic,
): Promise<Child<ClientProcess>> {
  return startClient(scope, driver, { url, acknowledge: true }, traffic);
}

/** Jobs a second, over small durable backlogs whose drains take this long in all. */
export async function drainRateFromMemory(
  scope: Scope,
  url: string,
  quick: boolean,
): Promise<number> {
  const [count, leastSeconds, warmUps] = quick ? [2000, 0, 0] : [JOBS_IN_MEMORY, 3, WARM_UP_DRAINS];
  const producer = await scope.fork<ClientProcess>("client.js");
  const consumer = await scope.fork<ClientProcess>("client.js");
  let [jobs, seconds] = [0, 0];
  for (let turn = 1; seconds <= leastSeconds; turn++) {
    // A new channel has no subscriber while it is filled.
    const traffic = { ...JOBS, prefix: `small${turn}.` };
    for (const { call } of [producer, consumer])
      await call.connect("headrace", { url, acknowledge: true }, traffic);
    const total = await producer.call.post(Infinity, turn * count);
    const drainSeconds = await (await Drain.start(consumer, total)).finish();
    if (turn <= warmUps) continue;
    jobs += count;
    seconds += drainSeconds;
  }
  return jobs / seconds;
}
