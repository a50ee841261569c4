// What the NATS client offers no public way to do. Nothing else reaches into it.
import type { Socket } from "node:net";
import type { NatsConnection } from "@nats-io/transport-node";

interface Handle {
  bytesWritten: number;
  writeQueueSize: number;
  /** The TCP handle beneath a TLS one. */
  _parent?: Handle;
}

interface Protocol {
  connected: boolean;
  transport?: { socket?: Socket & { _handle?: Handle | null } };
  servers: {
    getServers(): { src: string }[];
    getCurrentServer(): { src: string };
    addServer(url: string): void;
  };
}

const protocolOf = (connection: NatsConnection): Protocol =>
  (connection as unknown as { protocol: Protocol }).protocol;

/** The bytes of one socket: those `read`, those that the system has `taken`, and those `waiting` for it. */
export interface Traffic {
  socket: Socket;
  read: number;
  taken: number;
  waiting: number;
}

/** Undefined while the client is between servers. */
export function trafficOf(connection: NatsConnection): Traffic | undefined {
  const { connected, transport } = protocolOf(connection);
  const socket = transport?.socket;
  if (!connected || !socket) return undefined;
  const handle = socket._handle?._parent ?? socket._handle;
  const waiting = handle?.writeQueueSize ?? 0;
  return { socket, read: socket.bytesRead, taken: (handle?.bytesWritten ?? 0) - waiting, waiting };
}

/**
 * Before it drops a socket, the client waits to write what it has buffered, which a stalled server
 * never lets it do. Nor does it drop one that awaits the server's greeting.
 */
export function destroySocket(connection: NatsConnection): void {
  protocolOf(connection).transport?.socket?.destroy();
}

export function countServers(connection: NatsConnection): number {
  return protocolOf(connection).servers.getServers().length;
}

/** The client may otherwise begin with the server that it has just left, and wait for its greeting. */
export function tryCurrentServerLast(connection: NatsConnection): void {
  const { servers } = protocolOf(connection);
  const all = servers.getServers();
  const at = all.indexOf(servers.getCurrentServer());
  if (at >= 0) all.push(...all.splice(at, 1));
}

/** The client forgets for good each server that it could not reach when it first connected. */
export function restoreServers(connection: NatsConnection, urls: string[]): void {
  const { servers } = protocolOf(connection);
  const known = new Set(servers.getServers().map(({ src }) => src));
  for (const url of urls) if (!known.has(url)) servers.addServer(url);
}
