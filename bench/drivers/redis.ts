import { Redis } from "ioredis";
import { atEndOfTick, codecFor, type Driver, type DriverOptions, type OnBody } from "./driver";

const BATCH = 1000;

/** Gathers a tick's posts, and writes them together. One batch is written while the next fills. */
function batching(
  options: DriverOptions,
  write: (channel: string, bodies: Buffer[]) => Promise<unknown>,
): Pick<Driver, "copies" | "post" | "flush" | "send"> {
  const codec = codecFor(options);
  let channel = "";
  let bodies: Buffer[] = [];
  let previous: Promise<unknown> = Promise.resolve();
  let latest = previous;
  let senders: ((written: Promise<unknown>) => void)[] = [];
  const writeNow = (): void => {
    if (bodies.length === 0) return;
    previous = latest;
    latest = write(channel, bodies);
    for (const resolve of senders) resolve(latest);
    bodies = [];
    senders = [];
  };
  const schedule = atEndOfTick(writeNow);
  const post = (name: string, body: unknown): boolean => {
    channel = name;
    schedule();
    return bodies.push(codec.encode(body)) < BATCH;
  };
  return {
    copies: false,
    post,
    flush() {
      writeNow();
      return previous;
    },
    send: (name, body) =>
      new Promise((resolve) => {
        senders.push(resolve);
        if (!post(name, body)) writeNow();
      }),
  };
}

function pipelined(redis: Redis, commands: (string | Buffer)[][]): Promise<unknown> {
  const [only] = commands;
  if (commands.length > 1) return redis.pipeline(commands).exec();
  return redis.call(only![0] as string, only!.slice(1));
}

/** One RPUSH a tick, and BLMPOP with COUNT, the next of which is sent before a batch is handled. */
export function redisList(options: DriverOptions): Promise<Driver> {
  const redis = new Redis(options.url);
  const codec = codecFor(options);
  const read = async (reader: Redis, key: string, onBody: OnBody): Promise<never> => {
    const pop = (): Promise<unknown> =>
      reader.callBuffer("BLMPOP", 0, 1, key, "LEFT", "COUNT", BATCH);
    for (let next = pop(); ;) {
      const [, bodies] = (await next) as [Buffer, Buffer[]];
      next = pop();
      for (const body of bodies) onBody(codec.decode(body));
    }
  };
  return redis.ping().then(() => ({
    ...batching(options, (key, bodies) => redis.rpush(key, ...bodies)),
    consume: (key, onBody) => Promise.resolve(void read(redis.duplicate(), key, onBody)),
  }));
}

/** One subscription for each process, fanned out to its members inside the client. */
export async function redisPubSub(options: DriverOptions): Promise<Driver> {
  const redis = new Redis(options.url);
  const subscriber = redis.duplicate();
  const codec = codecFor(options);
  const members: OnBody[] = [];
  subscriber.on("messageBuffer", (_, bytes: Buffer) => {
    const body = codec.decode(bytes);
    for (const member of members) member(body);
  });
  await redis.ping();
  return {
    ...batching(options, (name, bodies) =>
      pipelined(
        redis,
        bodies.map((body) => ["publish", name, body]),
      ),
    ),
    async consume(name, onBody) {
      if (members.push(onBody) === 1) await subscriber.subscribe(name);
    },
  };
}

/** Pipelined XADD, XREADGROUP with COUNT, and one XACK for each batch read. */
export async function redisStreams(options: DriverOptions): Promise<Driver> {
  const redis = new Redis(options.url);
  const read = async (reader: Redis, key: string, onBody: OnBody): Promise<never> => {
    const args = ["GROUP", "workers", process.pid, "COUNT", BATCH, "BLOCK", 0, "STREAMS", key, ">"];
    for (;;) {
      type Entry = [id: Buffer, fields: Buffer[]];
      const [[, entries]] = (await reader.callBuffer("XREADGROUP", args)) as [[Buffer, Entry[]]];
      for (const [, fields] of entries) onBody(fields[1]);
      void redis.xack(key, "workers", ...entries.map(([id]) => id));
    }
  };
  await redis.ping();
  return {
    ...batching(options, (key, bodies) =>
      pipelined(redis, [
        ...bodies.map((body) => ["xadd", key, "*", "b", body]),
        ["xtrim", key, "MAXLEN", "~", "200000"],
      ]),
    ),
    async consume(key, onBody) {
      if (!(await redis.exists(key))) await redis.xgroup("CREATE", key, "workers", "0", "MKSTREAM");
      void read(redis.duplicate(), key, onBody);
    },
  };
}
