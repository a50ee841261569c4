import { AsyncLocalStorage } from "node:async_hooks";
import { subscribe, unsubscribe } from "node:diagnostics_channel";
import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import type { Socket } from "node:net";
import type * as JetStream from "@nats-io/jetstream";
import type * as Nats from "@nats-io/transport-node";
import { HeadraceError, messageOf } from "../../api/errors";
import { withoutSecrets } from "../../util/address";
import { MAX_TIMER_MS } from "../../util/timers";
import { destroySocket, restoreServers } from "./client-internals";
import { failOver } from "./failover";

/** The cluster options that say how to reach NATS. */
interface NatsOptions {
  servers: string[];
  name: string;
  credentials?: string;
  nats: Record<string, unknown>;
}

/** A server that is silent is left after about three seconds. */
const PING_INTERVAL_MS = 1000;
const MAX_PINGS_OUT = 2;
const DEFAULTS = {
  noAsyncTraces: true,
  reconnectTimeWait: 250,
  reconnectJitterTLS: 100,
  timeout: 5000,
};
/** The bridge depends on these. */
const FIXED = {
  maxReconnectAttempts: -1,
  reconnect: true,
  noEcho: true,
  ignoreAuthErrorAbort: true,
  // The client's own pings take a slow link for a dead one, so `failOver` does their job.
  pingInterval: MAX_TIMER_MS,
};

function load(name: string): unknown {
  try {
    return createRequire(__filename)(name);
  } catch (cause) {
    if ((cause as NodeJS.ErrnoException).code !== "MODULE_NOT_FOUND") throw cause;
    throw new HeadraceError(
      "INVALID_OPTION",
      `The cluster option needs ${name}. Run: npm install @nats-io/transport-node @nats-io/jetstream`,
      { cause },
    );
  }
}

export const loadNats = (): typeof Nats => load("@nats-io/transport-node") as typeof Nats;
export const loadJetStream = (): typeof JetStream => load("@nats-io/jetstream") as typeof JetStream;

export function natsUnreachable(): HeadraceError {
  return new HeadraceError(
    "UNREACHABLE",
    "NATS is away, so this did not cross. It is safe to retry.",
  );
}

export async function connectToNats(options: NatsOptions): Promise<Nats.NatsConnection> {
  const nats = loadNats();
  const { credentials, name } = options;
  const servers = options.servers.map((server) => server.trim());
  const login = credentials !== undefined && { authenticator: fileAuthenticator(credentials) };
  const tls = tlsFor(servers, options.nats.tls);
  // The client ignores credentials in a URL, and an error must not show them.
  const hosts = servers.map((server) => server.replace(/^(\w+:\/\/)?.*@/, "$1"));
  let hasJoined = false;
  // The client closes for good if one of these throws. Without credentials, it is refused and retries.
  const nonThrowing =
    (authenticator: Nats.Authenticator): Nats.Authenticator =>
    (nonce) => {
      try {
        return authenticator(nonce);
      } catch (error) {
        if (!hasJoined) throw error;
        return undefined;
      }
    };
  try {
    const given: Nats.ConnectionOptions = {
      ...loginIn(servers),
      ...login,
      ...options.nats,
      ...tls,
    };
    given.authenticator &&= [given.authenticator].flat().map(nonThrowing);
    const all = { name, ...DEFAULTS, ...given, ...FIXED, servers: hosts };
    const connection = await closingSocketsOnFailure(() => nats.connect(all));
    hasJoined = true;
    restoreServers(connection, hosts);
    void failOver(connection, {
      pingInterval: given.pingInterval || PING_INTERVAL_MS,
      maxPingOut: given.maxPingOut || MAX_PINGS_OUT,
    });
    return connection;
  } catch (cause) {
    throw new HeadraceError(
      cause instanceof nats.AuthorizationError ? "UNAUTHORIZED" : "UNREACHABLE",
      `Cannot join NATS at ${hosts.map(withoutSecrets).join(", ")}: ${messageOf(cause)}. Check the cluster option.`,
      { cause },
    );
  }
}

/** The client ignores a URL's scheme. One `tls://` covers every server, since all get the same login. */
function tlsFor(servers: string[], given: unknown): Nats.ConnectionOptions {
  if (given || !servers.some((server) => /^tls:\/\//i.test(server))) return {};
  if (given === undefined) return { tls: {} };
  throw new HeadraceError(
    "INVALID_OPTION",
    "cluster.servers has a tls:// URL, but cluster.nats.tls turns TLS off. Remove one of them.",
  );
}

/** Reads the file for each connection. If it has gone, what it last held is used. */
function fileAuthenticator(path: string): Nats.Authenticator {
  let contents: Buffer | undefined;
  const read = (): Buffer => {
    try {
      return (contents = readFileSync(path));
    } catch (cause) {
      if (contents) return contents;
      const message = `Cannot read cluster.credentials: ${messageOf(cause)}`;
      throw new HeadraceError("INVALID_OPTION", message, { cause });
    }
  };
  read();
  return (nonce) => loadNats().credsAuthenticator(read())(nonce);
}

/** When a server accepts and never greets, the client gives up and leaves the socket open. */
async function closingSocketsOnFailure<Result>(connect: () => Promise<Result>): Promise<Result> {
  const sockets: Socket[] = [];
  const opener = new AsyncLocalStorage<Socket[]>();
  const note = (news: unknown): void =>
    void opener.getStore()?.push((news as { socket: Socket }).socket);
  subscribe("net.client.socket", note);
  try {
    return await opener.run(sockets, connect);
  } catch (error) {
    for (const socket of sockets) socket.destroy();
    throw error;
  } finally {
    unsubscribe("net.client.socket", note);
    opener.disable();
  }
}

export async function closeNats(connection: Nats.NatsConnection): Promise<void> {
  const closed = connection.close();
  destroySocket(connection);
  await closed;
}

/** From `nats://user:password@host` or `nats://token@host`. */
function loginIn(servers: string[]): Nats.ConnectionOptions {
  const given = servers.map((server) => /^(?:\w+:\/\/)?(.*)@/.exec(server)?.[1]).find(Boolean);
  if (given === undefined) return {};
  const [user = "", ...rest] = given.split(":").map(decodeURIComponent);
  return rest.length > 0 ? { user, pass: rest.join(":") } : { token: user };
}
