import type { ZeromqSocketOptions } from "../api/broker";
import { type Address, malformedAddress, parseAddress } from "../util/address";
import { resolveKeyless } from "../util/listen-address";

/** Where a socket binds or connects. A peer's host name is left to be looked up at each attempt. */
export async function addressOf(
  { bind, connect }: ZeromqSocketOptions,
  insecure: boolean,
): Promise<Address> {
  if (bind !== undefined) return resolveKeyless(bind, insecure);
  const address = parseAddress(connect);
  if (address.scheme === "tcp" && (address.port === 0 || address.host === "0.0.0.0")) {
    throw malformedAddress(connect, "`connect` needs one peer's host and port");
  }
  return address;
}
