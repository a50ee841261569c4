import { isIPv6 } from "node:net";
import { resolve } from "node:path";
import { HeadraceError } from "../api/errors";
import { quote } from "./names";

export const DEFAULT_URL = "tcp://127.0.0.1:5555";

export type Address =
  { scheme: "tcp"; host: string; port: number } | { scheme: "ipc"; path: string };

const IS_WINDOWS = process.platform === "win32";
// The size of sockaddr_un's path, less its terminator. On Windows the path is a plain file's.
const MAX_PATH_BYTES = { linux: 107, win32: 32_000 }[process.platform as string] ?? 103;

/** An address as it may be shown. It need not be valid, and a password may hold any character. */
export function withoutSecrets(url: string): string {
  if (/^ipc:\/\/(?:[a-z]:\\|(?![^/]*:[^/]*@))/i.test(url)) return url;
  return url
    .replace(/((?:pass|pwd|token|secret|auth|key)\w*=).*/is, (_, name: string, at: number) =>
      // Before an `@`, this is itself part of a password.
      url.includes("@", at) ? "@***" : `${name}***`,
    )
    .replace(/^(\W*[\w+.-]+:\/\/)?.*@/s, "$1***@")
    .replace(/^([\w+.-]+:\/\/[\w.-]*:)(?!\d*(?:$|[/?,;\s]))[^@]*$/, "$1***");
}

export function malformedAddress(url: unknown, problem: string): HeadraceError {
  return new HeadraceError(
    "INVALID_OPTION",
    `Invalid address ${typeof url === "string" ? quote(withoutSecrets(url)) : `of type ${typeof url}`}: ${problem}. ` +
      `Write it as ${DEFAULT_URL} or ipc:///path/to/socket.`,
  );
}

export function parseAddress(url: unknown): Address {
  if (typeof url !== "string") throw malformedAddress(url, "it is not a string");
  if (url.startsWith("ipc://")) return parsePath(url);
  if (!url.startsWith("tcp://")) throw malformedAddress(url, "it must start with tcp:// or ipc://");
  if (url.includes("@")) throw malformedAddress(url, "it takes no user name or password");

  const parts = /^tcp:\/\/(?:\[(.+)\]|([\w.-]+|\*)):(\d+)\/?$/.exec(url);
  if (!parts) throw malformedAddress(url, "it needs a host and a port");
  const [, bracketed, plain = "", digits] = parts;
  if (bracketed !== undefined && !isIPv6(bracketed)) {
    throw malformedAddress(url, "only an IPv6 address goes in brackets");
  }
  const port = Number(digits);
  if (port > 65535) throw malformedAddress(url, "the port is over 65535");
  // Both ends must agree on the family, whatever the resolver prefers.
  const host =
    bracketed ?? (plain === "localhost" ? "127.0.0.1" : plain === "*" ? "0.0.0.0" : plain);
  return { scheme: "tcp", host, port };
}

function parsePath(url: string): Address {
  const given = url.slice("ipc://".length);
  if (given === "" || /\p{Cc}/u.test(given)) throw malformedAddress(url, "it needs a file's path");
  if (/^[@*]/.test(given)) {
    throw malformedAddress(url, "abstract and wildcard sockets cannot be made private");
  }
  // As in a file URL, a drive's letter may follow a third slash.
  const path = resolve(IS_WINDOWS ? given.replace(/^\/(?=[a-z]:)/i, "") : given);
  if (IS_WINDOWS && /^\\\\[.?]\\pipe\\/i.test(path)) {
    throw malformedAddress(url, "it needs a file's path, and the broker names the pipe itself");
  }
  if (Buffer.byteLength(path) > MAX_PATH_BYTES) {
    throw malformedAddress(url, `the full path is over ${MAX_PATH_BYTES} bytes`);
  }
  return { scheme: "ipc", path };
}

export function formatAddress(address: Address): string {
  if (address.scheme === "ipc") return `ipc://${address.path}`;
  return `tcp://${isIPv6(address.host) ? `[${address.host}]` : address.host}:${address.port}`;
}
