import { once } from "node:events";
import { type AddressInfo, createServer, type Server, type Socket } from "node:net";
import { formatAddress } from "../../util/address";
import { startFailure } from "../../util/listen-address";
import { HeadraceError, messageOf } from "../../api/errors";
import type { Port } from "../wire/protocol";

const PAIR_ATTEMPTS = 50;

async function listen(
  host: string,
  port: number,
  accept: (socket: Socket) => void,
): Promise<Server> {
  // Exclusive, or the workers of a Node cluster would share a port among separate brokers.
  const server = createServer(accept).listen({ host, port, exclusive: true });
  try {
    await once(server, "listening");
    return server;
  } catch (cause) {
    const errno = Math.abs((cause as NodeJS.ErrnoException).errno ?? 0);
    const address = formatAddress({ scheme: "tcp", host, port });
    throw startFailure(Object.assign(new Error(messageOf(cause), { cause }), { errno, address }));
  }
}

export function portOf(server: Server): number {
  return (server.address() as AddressInfo).port;
}

/** Opens the data port and the one after it, or neither. Port 0 finds a free pair. */
export async function listenOnPair(
  host: string,
  port: number,
  accept: (port: Port, socket: Socket) => void,
): Promise<[data: Server, signalling: Server]> {
  for (let attempt = 0; attempt < PAIR_ATTEMPTS; attempt++) {
    const data = await listen(host, port, (socket) => accept("data", socket));
    const next = portOf(data) + 1;
    try {
      if (next <= 65535) {
        return [data, await listen(host, next, (socket) => accept("signalling", socket))];
      }
    } catch (error) {
      if (port !== 0 || (error as HeadraceError).code !== "ADDRESS_IN_USE") {
        data.close();
        throw error;
      }
    }
    data.close();
  }
  throw new HeadraceError("ADDRESS_IN_USE", `Found no two adjacent free ports on ${host}.`);
}
