import { type JobsOptions, Queue, Worker } from "bullmq";
import { batching } from "./batching";
import { CONCURRENCY, type Driver, type DriverOptions, nextKey } from "./driver";

interface Job {
  name: string;
  data: unknown;
  opts?: JobsOptions;
}

/**
 * One `addBulk` a tick, or with `asJobs` an `add` for each, and a worker that keeps no finished job.
 * Job data is JSON, so bytes are base64. It has no lanes, so a job's priority is its place in its lane,
 * which makes them take turns.
 */
export function bullmq(options: DriverOptions): Promise<Driver> {
  const { url, objects, keyed, asJobs, lanes, concurrency = CONCURRENCY } = options;
  const connection = url.startsWith("/") ? { path: url } : { url };
  const queues = new Map<string, Queue<unknown>>();
  const add = (name: string, jobs: Job[]): Promise<unknown> => {
    const queue = queues.get(name) ?? new Queue<unknown>(name, { connection });
    queues.set(name, queue);
    const [only] = jobs;
    return jobs.length > 1 ? queue.addBulk(jobs) : queue.add(only!.name, only!.data, only!.opts);
  };
  let added = 0;
  const jobOf = (body: unknown, delay?: number): Job => ({
    name: "job",
    data: objects ? body : (body as Buffer).toString("base64"),
    opts: {
      delay,
      removeOnComplete: true,
      jobId: keyed ? nextKey() : undefined,
      priority: lanes && 1 + Math.floor(added++ / lanes),
    },
  });
  const bodyOf = (data: unknown): unknown =>
    objects ? data : Buffer.from(data as string, "base64");
  const batches = batching((job) => job as Job, add);
  return Promise.resolve({
    copies: true,
    post: (name, body) => batches.post(name, jobOf(body)),
    postDelayed: (name, body, delayMs) => batches.post(name, jobOf(body, delayMs)),
    send: (name, body) => (asJobs ? add(name, [jobOf(body)]) : batches.send!(name, jobOf(body))),
    flush: () => batches.flush(),
    consume: (name, onBody) =>
      new Worker<unknown>(name, ({ data }) => Promise.resolve(onBody(bodyOf(data))), {
        connection,
        concurrency,
      }).waitUntilReady(),
  });
}
