import { type JobsOptions, Queue, Worker } from "bullmq";
import { batching } from "./batching";
import type { Driver, DriverOptions } from "./driver";

const CONCURRENCY = 100;

interface Job {
  name: string;
  data: string;
  opts?: JobsOptions;
}

/** One `addBulk` a tick, and a worker that keeps no finished job. Job data is JSON, so bodies are base64. */
export function bullmq({ url }: DriverOptions): Promise<Driver> {
  const connection = url.startsWith("/") ? { path: url } : { url };
  const queues = new Map<string, Queue<string>>();
  const add = (name: string, jobs: Job[]): Promise<unknown> => {
    const queue = queues.get(name) ?? new Queue<string>(name, { connection });
    queues.set(name, queue);
    const [only] = jobs;
    return jobs.length > 1 ? queue.addBulk(jobs) : queue.add(only!.name, only!.data, only!.opts);
  };
  const jobOf = (body: unknown, delay?: number): Job => ({
    name: "job",
    data: (body as Buffer).toString("base64"),
    opts: { delay, removeOnComplete: true },
  });
  const batches = batching((job) => job as Job, add);
  return Promise.resolve({
    copies: true,
    post: (name, body) => batches.post(name, jobOf(body)),
    postDelayed: (name, body, delayMs) => batches.post(name, jobOf(body, delayMs)),
    send: (name, body) => batches.send!(name, jobOf(body)),
    flush: () => batches.flush(),
    consume: (name, onBody) =>
      new Worker<string>(name, ({ data }) => Promise.resolve(onBody(Buffer.from(data, "base64"))), {
        connection,
        concurrency: CONCURRENCY,
      }).waitUntilReady(),
  });
}
