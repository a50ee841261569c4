import { closeSync, openSync } from "node:fs";
import { devNull } from "node:os";
import { HeadraceError } from "../api/errors";

/** Throws the system's error, such as EMFILE, unless this many more files can be opened. */
export function requireSpareDescriptors(count: number): void {
  const held: number[] = [];
  try {
    while (held.length < count) held.push(openSync(devNull, "r"));
  } finally {
    for (const descriptor of held) closeSync(descriptor);
  }
}

/** The error for a broker's start, if `cause` is a lack of descriptors. */
export function brokerLacksDescriptors(cause: unknown): HeadraceError | undefined {
  const { code } = cause as NodeJS.ErrnoException;
  if (code !== "EMFILE" && code !== "ENFILE") return undefined;
  const text =
    "The process has too few file descriptors left to start a broker. Raise `ulimit -n`.";
  return new HeadraceError("BROKER_FULL", text, { cause });
}
