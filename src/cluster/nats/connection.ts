import { AsyncLocalStorage } from "node:async_hooks";
import { subscribe, unsubscribe } from "node:diagnostics_channel";
import { readFile } from "node:fs/promises";
import { createRequire } from "node:module";
import type { Socket } from "node:net";
import type * as JetStream from "@nats-io/jetstream";
import type * as Nats from "@nats-io/transport-node";
import { HeadraceError, messageOf } from "../../api/errors";
import { withoutSecrets } from "../../util/address";

/** The cluster options that say how to reach NATS. */
interface NatsOptions {
  servers: string[];
  name: string;
  credentials?: string;
  nats: Record<string, unknown>;
}

/** A connection that stalls is given up after about three seconds. */
const DEFAULTS = {
  noAsyncTraces: true,
  pingInterval: 1000,
  maxPingOut: 2,
  reconnectTimeWait: 250,
  timeout: 5000,
};
/** The bridge depends on these. */
const FIXED = {
  maxReconnectAttempts: -1,
  reconnect: true,
  noEcho: true,
  ignoreAuthErrorAbort: true,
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
  const { servers, credentials, name } = options;
  const unreadable = (cause: unknown): never => {
    const message = `Cannot read cluster.credentials: ${messageOf(cause)}`;
    throw new HeadraceError("INVALID_OPTION", message, { cause });
  };
  const login = credentials !== undefined && {
    authenticator: nats.credsAuthenticator(await readFile(credentials).catch(unreadable)),
  };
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
    const given: Nats.ConnectionOptions = { ...loginIn(servers), ...login, ...options.nats };
    given.authenticator &&= [given.authenticator].flat().map(nonThrowing);
    const all = { name, ...DEFAULTS, ...given, ...FIXED, servers: hosts };
    const connection = await closingSocketsOnFailure(() => nats.connect(all));
    hasJoined = true;
    return connection;
  } catch (cause) {
    throw new HeadraceError(
      cause instanceof nats.AuthorizationError ? "UNAUTHORIZED" : "UNREACHABLE",
      `Cannot join NATS at ${hosts.map(withoutSecrets).join(", ")}: ${messageOf(cause)}. Check the cluster option.`,
      { cause },
    );
  }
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

/**
 * Before it drops a socket, the client waits to write what it has buffered, which a stalled server
 * never lets it do. Nor does it drop one that awaits the server's greeting. It has no public remedy.
 */
export function destroySocket(connection: Nats.NatsConnection): void {
  const { protocol } = connection as { protocol?: { transport?: { socket?: Socket } } };
  protocol?.transport?.socket?.destroy();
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
