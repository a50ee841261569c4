// Servers on Node's own sockets, for extensions.
import { once } from "node:events";
import { chmodSync, lstatSync, rmSync } from "node:fs";
import { type AddressInfo, connect, createServer, type Server, type Socket } from "node:net";
import { messageOf } from "../api/errors";
import { type Address, formatAddress } from "./address";
import { startFailure } from "./listen-address";

/** Removes a socket file that nothing listens on, and nothing else. */
export async function removeDeadSocket(path: string): Promise<void> {
  const found = lstatSync(path, { throwIfNoEntry: false });
  if (!found?.isSocket()) return;
  const probe = connect(path);
  try {
    await once(probe, "connect");
  } catch (error) {
    const isDead = (error as NodeJS.ErrnoException).code === "ECONNREFUSED";
    // Another process may have put its own there meanwhile.
    const now = lstatSync(path, { throwIfNoEntry: false });
    if (isDead && now?.ctimeMs === found.ctimeMs) rmSync(path, { force: true });
  } finally {
    probe.destroy();
  }
}

/** A tcp address has a numeric host. */
export async function listen(
  address: Address,
  accept: (socket: Socket) => void,
  ipcMode = 0o600,
): Promise<Server> {
  const server = createServer(accept);
  try {
    if (address.scheme === "ipc") await removeDeadSocket(address.path);
    // Exclusive, or the workers of a Node cluster would share a port among separate brokers.
    server.listen({ ...address, exclusive: true });
    if (address.scheme === "ipc" && server.listening) chmodSync(address.path, ipcMode);
    await once(server, "listening");
    return server;
  } catch (cause) {
    server.close();
    const details = {
      code: (cause as NodeJS.ErrnoException).code,
      address: formatAddress(address),
    };
    throw startFailure(Object.assign(new Error(messageOf(cause), { cause }), details));
  }
}

export function portOf(server: Server): number {
  return (server.address() as AddressInfo).port;
}
