import { closeSync, openSync } from "node:fs";
import { devNull } from "node:os";
import { HeadraceError } from "../api/errors";

function isLackOfDescriptors(error: unknown): boolean {
  const { code } = error as NodeJS.ErrnoException;
  return code === "EMFILE" || code === "ENFILE";
}

/** Throws the system's EMFILE or ENFILE unless this many more files can be opened. */
export function requireSpareDescriptors(count: number): void {
  const held: number[] = [];
  try {
    while (held.length < count) held.push(openSync(devNull, "r"));
  } catch (error) {
    // Node's permission model may forbid the file, which says nothing about descriptors.
    if (isLackOfDescriptors(error)) throw error;
  } finally {
    for (const descriptor of held) closeSync(descriptor);
  }
}

/** The error for a broker's start, if `cause` is a lack of descriptors. */
export function brokerLacksDescriptors(cause: unknown): HeadraceError | undefined {
  if (!isLackOfDescriptors(cause)) return undefined;
  const text =
    "The process has too few file descriptors left to start a broker. Raise `ulimit -n`.";
  return new HeadraceError("BROKER_FULL", text, { cause });
}
