import type { Driver, DriverOptions } from "./driver";

type Open = (options: DriverOptions) => Promise<Driver>;

/** Loaded on demand, so that a process holds only the client that it measures. */
export const DRIVERS = {
  headrace: async (options) => (await import("./headrace.js")).headrace(options),
  embedded: async (options) => (await import("./headrace.js")).embedded(options),
  nats: async (options) => (await import("./nats.js")).nats(options),
  jetstream: async (options) => (await import("./nats.js")).jetstream(options),
  jetstreamOnDisk: async (options) =>
    (await import("./nats.js")).jetstream({ ...options, onDisk: true }),
  bullmq: async (options) => (await import("./bullmq.js")).bullmq(options),
  redisAcknowledgedList: async (options) =>
    (await import("./redis.js")).redisAcknowledgedList(options),
  redisList: async (options) => (await import("./redis.js")).redisList(options),
  redisPubSub: async (options) => (await import("./redis.js")).redisPubSub(options),
  redisStreams: async (options) => (await import("./redis.js")).redisStreams(options),
  relay: async (options) => (await import("./relay.js")).relay(options),
  zeromq: async (options) => (await import("./zeromq.js")).zeromq(options),
  zeromqGateway: async (options) => (await import("./zeromq.js")).zeromqGateway(options),
} satisfies Record<string, Open>;

export type DriverName = keyof typeof DRIVERS;
