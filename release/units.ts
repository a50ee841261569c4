import { readdirSync } from "node:fs";
import { join } from "node:path";
import { WORK, writeText } from "./commands";
import type { Target } from "./targets";

/** One run of the compiler. */
export interface Unit {
  file: string;
  flags: string[];
}

/** Headers that are generated, or linked to from the system's. */
export const INCLUDE = join(WORK, "include");

export const folderOf = (target: Target): string => join(WORK, target.name);
export const addonOf = (target: Target): string => join(folderOf(target), "headrace.node");

export const defines = (names: string): string[] =>
  names
    .split(/\s+/)
    .filter(Boolean)
    .map((name) => `-D${name}`);

export function filesIn(folder: string, pattern: RegExp): string[] {
  return readdirSync(folder, { recursive: true, encoding: "utf8" })
    .filter((name) => pattern.test(name))
    .sort()
    .map((name) => join(folder, name));
}

/** Makes one file of many, since parsing the headers is most of the work. */
export function joinFiles(name: string, files: string[]): string {
  const lines = files.map((file) => `#include "${file}"  // NOLINT(bugprone-suspicious-include)\n`);
  return writeText(join(WORK, name), lines.join(""));
}
