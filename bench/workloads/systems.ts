import type { ClientProcess, Traffic } from "../processes/client";
import type { DriverName } from "../drivers";
import type { DriverOptions } from "../drivers/driver";
import type { Scope, Child } from "../harness/scope";
import { type Server, startHeadrace, startNats, startRedis, startRelay } from "./servers";
import type { Contender } from "../harness/workload";

/** A server, and a way to drive it. */
export interface System extends Pick<Contender, "name" | "role"> {
  driver: DriverName;
  start(scope: Scope): Promise<Server>;
}

export const system = (
  name: string,
  role: System["role"],
  driver: DriverName,
  start: System["start"],
): System => ({ name, role, driver, start });

export const HEADRACE = system("Headrace", "subject", "headrace", startHeadrace);
export const NATS = system("NATS", "peer", "nats", startNats);
export const JETSTREAM = system("JetStream", "peer", "jetstream", startNats);
export const REDIS_LIST = system("Redis list", "peer", "redisList", startRedis);
export const REDIS_PUBSUB = system("Redis pub/sub", "peer", "redisPubSub", startRedis);
export const REDIS_STREAMS = system("Redis Streams", "peer", "redisStreams", startRedis);
export const RELAY = system("bare libzmq relay", "reference", "relay", startRelay);

export const ONE_CHANNEL: Traffic = { body: 64, channels: 1, run: 1000, window: 64_000 };

export async function startClient(
  scope: Scope,
  driver: DriverName,
  options: DriverOptions,
  traffic: Traffic = ONE_CHANNEL,
  connections = 1,
): Promise<Child<ClientProcess>> {
  const worker = await scope.fork<ClientProcess>("client.js");
  await worker.call.connect(driver, options, traffic, connections);
  return worker;
}
