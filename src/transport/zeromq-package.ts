import { dirname, join } from "node:path";
import type * as Zeromq from "zeromq";
import { HeadraceError, messageOf } from "../api/errors";
import { findMainFile, findModule, notInstalled, requireFrom } from "../util/installed-package";
import { platformName } from "../util/platform";

let zeromq: typeof Zeromq | undefined;

/**
 * The installed package's own copy, or else one beside a bundle. The application's comes second,
 * since the own copy cannot be built for a platform that it has no binary for.
 */
function findCopies(): Set<string> {
  const main = findMainFile();
  const starts = main ? [main, join(dirname(main), "../../package.json")] : [undefined];
  return new Set(starts.flatMap((start) => findModule("zeromq", start) ?? []));
}

/** Loaded on first use, since only keys need it. */
export function loadZeromq(): typeof Zeromq {
  if (zeromq) return zeromq;
  let cause: unknown;
  for (const path of findCopies()) {
    try {
      return (zeromq = requireFrom()(path) as typeof Zeromq);
    } catch (error) {
      cause = error;
    }
  }
  if (!cause) throw notInstalled("A client with keys", "zeromq");
  // The later lines list every binary that it has.
  const [reason] = messageOf(cause).split("\n");
  const message =
    `A client with keys needs the zeromq package, which did not load (${reason}). ` +
    `To build it for ${platformName()}, with CMake and a C++ compiler, run: npm install zeromq@6`;
  throw new HeadraceError("INVALID_OPTION", message, { cause });
}
