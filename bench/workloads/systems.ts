import type { ClientProcess, Traffic } from "../processes/client";
import type { DriverName } from "../drivers";
import type { DriverOptions } from "../drivers/driver";
import type { Scope, Child } from "../harness/scope";
import { type Server, startHeadrace, startNats, startRedis, startRelay } from "./servers";
import type { Transport } from "../harness/transport";
import type { Contender } from "../harness/workload";

/** A server. It has a transport if that has been chosen, or if it cannot use a Unix socket. */
export interface Startable extends Pick<Contender, "name" | "role" | "transport"> {
  start(scope: Scope, transport?: Transport): Promise<Server>;
}

/** A server, and a way to drive it. */
export interface System extends Startable {
  driver: DriverName;
}

export function over<Item extends Startable>(transport: Transport, item: Item): Item {
  return { ...item, transport, start: (scope: Scope) => item.start(scope, transport) };
}

/** Each on a Unix socket and then on TCP, unless it has only one transport. */
export function overBoth<Item extends Startable>(items: Item[]): Item[] {
  return items.flatMap((item) => (item.transport ? item : [over("Unix", item), over("TCP", item)]));
}

export const system = (
  name: string,
  role: System["role"],
  driver: DriverName,
  start: System["start"],
): System => ({ name, role, driver, start });

export const plainHeadrace: Startable["start"] = (scope, transport) =>
  startHeadrace(scope, {}, transport);
export const plainRedis: Startable["start"] = (scope, transport) =>
  startRedis(scope, undefined, transport);
export const tcpOnly = (item: System): System => ({ ...item, transport: "TCP" });

export const HEADRACE = system("Headrace", "subject", "headrace", plainHeadrace);
/** Loopback TCP as a listener with keys, or one beyond loopback, is served. */
export const OVER_LIBZMQ = tcpOnly(
  system("Headrace over libzmq", "reference", "headrace", (scope) =>
    startHeadrace(scope, {}, "TCP", { HEADRACE_TCP_SERVER: "libzmq" }),
  ),
);
export const NATS = tcpOnly(system("NATS", "peer", "nats", startNats));
export const JETSTREAM = tcpOnly(system("JetStream", "peer", "jetstream", startNats));
export const REDIS_LIST = system("Redis list", "peer", "redisList", plainRedis);
export const REDIS_PUBSUB = system("Redis pub/sub", "peer", "redisPubSub", plainRedis);
export const REDIS_STREAMS = system("Redis Streams", "peer", "redisStreams", plainRedis);
export const RELAY = tcpOnly(system("bare libzmq relay", "reference", "relay", startRelay));

/** In the rows where each caller awaits its own answer. */
export const CALLERS = 64;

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
