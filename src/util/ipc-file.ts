// Node has no Unix sockets on Windows. There the broker keeps a file at an ipc address's path, which
// says where to connect. native/os/windows_ipc.cpp writes it.
import { closeSync, openSync, readSync } from "node:fs";
import type { Address } from "./address";

export const HAS_UNIX_SOCKETS = process.platform !== "win32";

const MAX_BYTES = 64;

function readStart(path: string): string {
  const file = openSync(path, "r");
  try {
    const start = Buffer.alloc(MAX_BYTES);
    return start.toString("latin1", 0, readSync(file, start));
  } finally {
    closeSync(file);
  }
}

/** What a socket must connect to, to reach this address now. It throws as a connection would fail. */
export function destinationOf(address: Address): Address {
  if (HAS_UNIX_SOCKETS || address.scheme === "tcp") return address;
  const [, pipe, port] =
    /^headrace-ipc (?:pipe ([\da-f]{32})|port (\d{1,5}))\n$/.exec(readStart(address.path)) ?? [];
  if (pipe) return { scheme: "ipc", path: String.raw`\\.\pipe\headrace-${pipe}` };
  if (port) return { scheme: "tcp", host: "127.0.0.1", port: Number(port) };
  throw Object.assign(new Error(`no broker listens at ${address.path}`), { code: "ECONNREFUSED" });
}
