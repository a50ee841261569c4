// A bundle holds the client's code, but no addon and no file to start a process from. Those come
// from the installed package, which is the same search with or without a bundler.
import { existsSync } from "node:fs";
import { Module } from "node:module";
import { dirname, join, sep } from "node:path";
import { fileURLToPath } from "node:url";
import { HeadraceError } from "../api/errors";
import { requireSpareDescriptors } from "./descriptors";

/** `import.meta.url`, in the build for bundlers. CommonJS cannot spell it. */
declare const IMPORT_META_URL: string;

/** Each may throw, or be made up: Turbopack's `__filename` starts with "/ROOT/". */
const OWN_NAMES = [() => __filename, () => fileURLToPath(IMPORT_META_URL)];

/** Of this file, or of the bundle that holds it. If that is unknown, a file in the current folder. */
function ownLocation(): string {
  for (const name of OWN_NAMES) {
    // Not `typeof`, which webpack answers with "string" even where there is no `__filename`.
    try {
      if (existsSync(name())) return name();
    } catch {
      // This kind of module lacks that name.
    }
  }
  return `${process.cwd()}${sep}package.json`;
}

/** A `require` that bundlers leave alone. webpack would rewrite a plain call of `createRequire`. */
export function requireFrom(file: string = ownLocation()): NodeJS.Require {
  return Reflect.get(Module, "createRequire")(file);
}

/** The path that `require` would load, or undefined if there is none. */
export function findModule(name: string, from?: string): string | undefined {
  // Or the search would take a lack of descriptors for a missing package.
  requireSpareDescriptors(1);
  try {
    return requireFrom(from).resolve(name);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== "MODULE_NOT_FOUND") throw error;
    return undefined;
  }
}

/** The installed package's main file. Only a bundle or a traced client can lack it. */
export function findMainFile(): string | undefined {
  return findModule("headrace");
}

export function notInstalled(user: string, name: string): HeadraceError {
  const inNext = process.env.NEXT_RUNTIME
    ? ' In Next.js, set serverExternalPackages: ["headrace"].'
    : "";
  return new HeadraceError(
    "INVALID_OPTION",
    `${user} needs native code from the ${name} package, which a bundle cannot hold. ` +
      `Install ${name} in the folder of ${ownLocation()}, or in one above it.${inNext}`,
  );
}

/** The installed package's folder. `user` names what needs it, for the error. */
export function packageRoot(user: string): string {
  const main = findMainFile();
  if (main) return dirname(dirname(main));
  // A traced copy of `headrace/client` has no main file.
  const manifest = findModule("headrace/package.json");
  if (!manifest) throw notInstalled(user, "headrace");
  return dirname(manifest);
}

/**
 * Never called, and so not in the build for bundlers. File tracers, such as that of Next.js, read it
 * to learn what a client with keys loads by a computed path.
 */
export function traceClientFiles(): string[] {
  return [
    require.resolve("../transport/curve-child-main"),
    require.resolve("zeromq"),
    // Its binaries, which Turbopack does not find from its code.
    join(dirname(require.resolve("zeromq/package.json")), "build"),
  ];
}
