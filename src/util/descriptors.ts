import { closeSync, openSync } from "node:fs";
import { devNull } from "node:os";

/** Throws the system's error, such as EMFILE, unless this many more files can be opened. */
export function requireSpareDescriptors(count: number): void {
  const held: number[] = [];
  try {
    while (held.length < count) held.push(openSync(devNull, "r"));
  } finally {
    for (const descriptor of held) closeSync(descriptor);
  }
}
