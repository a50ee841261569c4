import type { ZeromqSocketOptions } from "../api/broker";
import { HeadraceError } from "../api/errors";
import { type Address, malformedAddress, parseAddress } from "../util/address";
import { HAS_UNIX_SOCKETS } from "../util/ipc-file";
import { resolveKeyless } from "../util/listen-address";
import { quote } from "../util/names";

/** Where a socket binds or connects. A peer's host name is left to be looked up at each attempt. */
export async function addressOf(
  { bind, connect }: ZeromqSocketOptions,
  insecure: boolean,
): Promise<Address> {
  const address = parseAddress(bind ?? connect);
  if (address.scheme === "ipc" && !HAS_UNIX_SOCKETS) {
    throw new HeadraceError(
      "INVALID_OPTION",
      `A ZeroMQ program's ipc:// is a Unix socket, which Node lacks on Windows. Use a tcp:// address in place of ${quote(bind ?? connect!)}.`,
    );
  }
  if (bind !== undefined) return resolveKeyless(bind, insecure);
  if (address.scheme === "tcp" && (address.port === 0 || address.host === "0.0.0.0")) {
    throw malformedAddress(connect, "`connect` needs one peer's host and port");
  }
  return address;
}
