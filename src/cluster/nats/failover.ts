import type { NatsConnection } from "@nats-io/transport-node";
import { clearInterval, setInterval } from "../../util/timers";
import {
  countServers,
  destroySocket,
  type Traffic,
  trafficOf,
  tryCurrentServerLast,
} from "./client-internals";

const CHECKS_PER_PING = 4;
const BYTES_PER_PING = 128 * 1024;

/** A silent server is pinged at each interval, and left when that many pings have had their time. */
export interface Patience {
  pingInterval: number;
  maxPingOut: number;
}

/** Until the connection closes, moves it away from a server that is silent or is shutting down. */
export async function failOver(connection: NatsConnection, patience: Patience): Promise<void> {
  pingWithinBursts(connection);
  const timer = watchForSilence(connection, patience);
  for await (const { type } of connection.status()) {
    if (type === "staleConnection") destroySocket(connection);
    else if (type === "ldm") void leaveLameDuck(connection);
  }
  clearInterval(timer);
}

/** Resolves to whether NATS answered. */
function ping(connection: NatsConnection): Promise<boolean> {
  return connection.flush().then(
    () => true,
    () => false,
  );
}

/** NATS answers no plain publish. With pings among them, it is heard from as it reads a long burst. */
function pingWithinBursts(connection: NatsConnection): void {
  const publish = connection.publish.bind(connection);
  let bytes = 0;
  connection.publish = (subject, payload, options) => {
    publish(subject, payload, options);
    bytes += subject.length + (payload?.length ?? 0);
    if (bytes < BYTES_PER_PING) return;
    bytes = 0;
    void ping(connection);
  };
}

/** Silence is counted in checks and not by the clock, so a blocked event loop adds only one. */
function watchForSilence(connection: NatsConnection, patience: Patience): NodeJS.Timeout {
  let before: Traffic | undefined;
  let silentChecks = 0;
  const check = (): void => {
    const now = trafficOf(connection);
    silentChecks = now && before && !showsLife(before, now) ? silentChecks + 1 : 0;
    before = now;
    if (silentChecks >= (patience.maxPingOut + 1) * CHECKS_PER_PING) {
      tryCurrentServerLast(connection);
      destroySocket(connection);
    } else if (silentChecks % CHECKS_PER_PING === CHECKS_PER_PING - 1) {
      void ping(connection);
    }
  };
  return setInterval(check, patience.pingInterval / CHECKS_PER_PING).unref();
}

/** The system takes writes for a dead peer too, so they count only once its buffer has been full. */
function showsLife(before: Traffic, now: Traffic): boolean {
  if (now.socket !== before.socket || now.read > before.read) return true;
  return before.waiting > 0 && now.taken > before.taken;
}

/** A lone server takes no new connection by now, so it is used for as long as it lasts. */
async function leaveLameDuck(connection: NatsConnection): Promise<void> {
  if (countServers(connection) === 1 && !connection.info?.cluster) return;
  if (!(await ping(connection))) return;
  tryCurrentServerLast(connection);
  // It rejects only if the connection has been closed meanwhile.
  await connection.reconnect().catch(() => {});
}
