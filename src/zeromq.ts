import { createRequire } from "node:module";
import type * as Zeromq from "zeromq";

/** Loaded on first use: only keys need it, and it is not safe in a thread that may be terminated. */
export function loadZeromq(): typeof Zeromq {
  return createRequire(__filename)("zeromq") as typeof Zeromq;
}
