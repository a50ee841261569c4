import type { Server, Socket } from "node:net";
import { HeadraceError } from "../../api/errors";
import { listen, portOf } from "../../util/listen";
import type { Port } from "../wire/protocol";

const PAIR_ATTEMPTS = 50;

/** Opens the data port and the one after it, or neither. Port 0 finds a free pair. */
export async function listenOnPair(
  host: string,
  port: number,
  accept: (port: Port, socket: Socket) => void,
): Promise<[data: Server, signalling: Server]> {
  for (let attempt = 0; attempt < PAIR_ATTEMPTS; attempt++) {
    const data = await listen({ scheme: "tcp", host, port }, (socket) => accept("data", socket));
    const next = portOf(data) + 1;
    try {
      if (next <= 65535) {
        return [
          data,
          await listen({ scheme: "tcp", host, port: next }, (socket) =>
            accept("signalling", socket),
          ),
        ];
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
