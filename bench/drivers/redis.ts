import { Redis } from "ioredis";
import { BATCH, batching } from "./batching";
import { codecFor, type Driver, type DriverOptions, type OnBody } from "./driver";

const open = ({ url, tls }: DriverOptions): Redis => new Redis(url, { tls });

function pipelined(redis: Redis, commands: (string | Buffer)[][]): Promise<unknown> {
  const [only] = commands;
  if (commands.length > 1) return redis.pipeline(commands).exec();
  return redis.call(only![0] as string, only!.slice(1));
}

/** One RPUSH a tick, and BLMPOP with COUNT, the next of which is sent before a batch is handled. */
export function redisList(options: DriverOptions): Promise<Driver> {
  const redis = open(options);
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
    ...batching(codecFor(options).encode, (key, bodies) => redis.rpush(key, ...bodies)),
    consume: (key, onBody) => Promise.resolve(void read(redis.duplicate(), key, onBody)),
  }));
}

const TAKE = `
  local bodies = redis.call("LPOP", KEYS[1], ${BATCH})
  if not bodies then return {} end
  redis.call("RPUSH", KEYS[2], unpack(bodies))
  return bodies`;

/** A script moves a batch to a list of its own, and one DEL of that list acknowledges it. */
export async function redisAcknowledgedList(options: DriverOptions): Promise<Driver> {
  const redis = open(options);
  const script = (await redis.script("LOAD", TAKE)) as string;
  const read = async (reader: Redis, key: string, onBody: OnBody): Promise<never> => {
    const keyOf = (batch: number): string => `${key}:${process.pid}:${batch}`;
    const take = (batch: number): Promise<unknown> =>
      reader.callBuffer("EVALSHA", script, 2, key, keyOf(batch));
    for (let batch = 0, next = take(0); ; batch++) {
      const bodies = (await next) as Buffer[];
      // A script cannot block. This waits for a message, and leaves it where it is.
      if (bodies.length === 0) void reader.blmove(key, key, "LEFT", "LEFT", 0);
      next = take(batch + 1);
      for (const body of bodies) onBody(body);
      if (bodies.length > 0) void redis.del(keyOf(batch));
    }
  };
  return {
    ...(await redisList(options)),
    consume: (key, onBody) => Promise.resolve(void read(redis.duplicate(), key, onBody)),
  };
}

/** One subscription for each name, fanned out to its members inside the client. */
export async function redisPubSub(options: DriverOptions): Promise<Driver> {
  const redis = open(options);
  const subscriber = redis.duplicate();
  const codec = codecFor(options);
  const members = new Map<string, OnBody[]>();
  subscriber.on("messageBuffer", (name: Buffer, bytes: Buffer) => {
    const body = codec.decode(bytes);
    for (const member of members.get(name.toString())!) member(body);
  });
  // ioredis fails for good if it subscribes before its own first command is answered.
  await Promise.all([redis.ping(), subscriber.ping()]);
  // Each command names its own channel, so one pipeline serves them all.
  const batches = batching(
    (command) => command as (string | Buffer)[],
    (_, commands) => pipelined(redis, commands),
  );
  return {
    copies: false,
    post: (name, body) => batches.post(name, ["publish", name, codec.encode(body)]),
    flush: () => batches.flush(),
    confirm: () => batches.confirm!(),
    async consume(name, onBody) {
      const earlier = members.get(name) ?? [];
      members.set(name, [...earlier, onBody]);
      if (earlier.length === 0) await subscriber.subscribe(name);
    },
  };
}

/** Pipelined XADD, XREADGROUP with COUNT, and one XACK for each batch read. */
export async function redisStreams(options: DriverOptions): Promise<Driver> {
  const redis = open(options);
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
    ...batching(codecFor(options).encode, (key, bodies) =>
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
