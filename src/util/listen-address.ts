import { lookup } from "node:dns/promises";
import { BlockList, isIPv6 } from "node:net";
import { HeadraceError } from "../api/errors";
import { type Address, formatAddress, malformedAddress, parseAddress } from "./address";
import { brokerLacksDescriptors } from "./descriptors";

const loopback = new BlockList();
loopback.addSubnet("127.0.0.0", 8);
loopback.addAddress("::1", "ipv6");

const TRUST = "`insecure: true` if the network is trusted.";

/** `host` is numeric. */
export function isLoopback(host: string): boolean {
  return loopback.check(host, isIPv6(host) ? "ipv6" : "ipv4");
}

/** Turns an address to listen on into the numeric form that the addon takes. */
export async function resolveListener(url: string, mayBePublic: boolean): Promise<string> {
  return formatAddress(await resolve(url, mayBePublic, `Set \`security\`, or ${TRUST}`));
}

/** The numeric host for an extension whose protocol has no keys. */
export async function resolveKeylessHost(
  { host, port }: { host: string; port: number },
  insecure: boolean,
): Promise<string> {
  const url = formatAddress({ scheme: "tcp", host, port });
  return ((await resolveKeyless(url, insecure)) as { host: string }).host;
}

/** The same for a whole address. */
export function resolveKeyless(url: string, insecure: boolean): Promise<Address> {
  return resolve(url, insecure, `Set ${TRUST}`);
}

async function resolve(url: string, mayBePublic: boolean, remedy: string): Promise<Address> {
  const address = parseAddress(url);
  if (address.scheme === "ipc") return address;
  const { address: host } = await lookup(address.host).catch(() => {
    throw malformedAddress(url, "its host name does not resolve");
  });
  if (!mayBePublic && !isLoopback(host)) {
    throw new HeadraceError(
      "INVALID_OPTION",
      `Listening on ${url} would let other machines in unchecked. ${remedy}`,
    );
  }
  return { ...address, host };
}

/** Explains what the addon threw while it started, or why one of Node's servers cannot listen. */
export function startFailure(cause: unknown): unknown {
  const { code, address, message } = cause as { code?: string; address?: string; message: string };
  if (code === "EADDRINUSE") {
    return new HeadraceError(
      "ADDRESS_IN_USE",
      `${address} is taken. Stop what holds it, or listen on another address.`,
      { cause },
    );
  }
  const shortage = brokerLacksDescriptors(cause);
  if (shortage) return shortage;
  if (address === undefined) return cause;
  const remedy = address.startsWith("ipc://")
    ? "Its folder must exist and be writable."
    : "The host must be one of this machine's addresses, and the port open to this user.";
  return new HeadraceError("INVALID_OPTION", `Cannot listen on ${address}: ${message}. ${remedy}`, {
    cause,
  });
}
