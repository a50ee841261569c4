// A bundle holds the client's code, but no addon and no file to start a process from. Those come
// from the installed package, which is the same search with or without a bundler.
import Module from "node:module";
import { sep } from "node:path";
import { HeadraceError } from "../api/errors";
import { requireSpareDescriptors } from "./descriptors";

/** `import.meta.url`, in the build for bundlers. CommonJS cannot spell it. */
declare const IMPORT_META_URL: string;

/** Of this file, or of the bundle that holds it. */
function ownLocation(): string {
  // Not `typeof`, which webpack answers with "string" even where there is none.
  try {
    return __filename;
  } catch {
    return IMPORT_META_URL;
  }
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

/** The installed package's main file. Only a bundle can lack it. */
export function findMainFile(): string | undefined {
  return findModule("headrace");
}

export function notInstalled(user: string, name: string): HeadraceError {
  return new HeadraceError(
    "INVALID_OPTION",
    `${user} needs native code from the ${name} package, which a bundle cannot hold. ` +
      `Install ${name} in the folder of ${ownLocation()}, or in one above it.`,
  );
}

/** The installed package's folder. `user` names what needs it, for the error. */
export function packageRoot(user: string): string {
  const mainFile = findMainFile();
  if (!mainFile) throw notInstalled(user, "headrace");
  return mainFile.slice(0, mainFile.lastIndexOf(`${sep}dist${sep}`));
}
