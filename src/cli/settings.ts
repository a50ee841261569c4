import { type Command, Option } from "commander";
import { type Schema, showPath } from "../util/checks";
import { likelyMeant } from "../util/spelling";
import type { ConfigFile, Path, Values } from "./config-file";
import { from, InputError } from "./failure";
import {
  BROKER_SETTINGS,
  CLIENT_SETTINGS,
  nameOf,
  type Setting,
  variableOf,
} from "./settings-table";
import { log } from "./terminal";

const flagOf = (setting: Setting): Option =>
  new Option(`--${nameOf(setting)} ${setting.kind.argument}`.trim(), setting.help);

export function addFlags(command: Command, table: readonly Setting[]): Command {
  const variables = [];
  for (const setting of table) {
    if (setting.only === "variable") {
      variables.push(`  ${variableOf(setting)}  ${setting.help}`);
      continue;
    }
    command.addOption(flagOf(setting));
    if (!setting.kind.argument.startsWith("<")) {
      command.addOption(new Option(`--no-${nameOf(setting)}`).hideHelp());
    }
  }
  const example = `--${nameOf(table[0]!)} is also ${variableOf(table[0]!)}`;
  const heading = `\nVariables: ${example}, and so on. These have no flag:`;
  return command.addHelpText("after", [heading, ...variables].join("\n"));
}

/** Only a warning: Kubernetes, for one, makes variables from the name of a service. */
export function warnOfUnknownVariables(): void {
  const known = [...BROKER_SETTINGS, ...CLIENT_SETTINGS]
    .flatMap((setting) => variableOf(setting) ?? [])
    .concat("HEADRACE_CONFIG", "HEADRACE_ADDON", "HEADRACE_TCP_SERVER");
  const unprefixed = (name: string): string => name.slice("HEADRACE_".length);
  for (const name of Object.keys(process.env)) {
    if (!name.startsWith("HEADRACE_") || known.includes(name)) continue;
    const meant = likelyMeant(unprefixed(name), known.map(unprefixed));
    log(
      `ignoring the unknown variable ${name}${meant ? `; did you mean HEADRACE_${meant}?` : "."}`,
    );
  }
}

export function isObject(value: unknown): value is Values {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

const startsWith = (path: Path, prefix: Path): boolean =>
  prefix.every((step, at) => step === path[at]);

/** Options from a file, then variables, then flags, which remember where each came from. */
export class Settings {
  readonly values: Values;
  readonly #origins: { path: Path; origin: string; isSection: boolean }[] = [];

  constructor(
    table: readonly Setting[],
    flags: Values,
    private readonly file?: ConfigFile,
  ) {
    this.values = file?.values ?? {};
    for (const setting of table) {
      const variable = variableOf(setting);
      const text = variable && process.env[variable]?.trim();
      if (text) this.#apply(setting, variable, text);
    }
    for (const setting of table) {
      const given = flags[flagOf(setting).attributeName()] as
        string | string[] | boolean | undefined;
      if (given !== undefined) this.#apply(setting, `--${nameOf(setting)}`, given);
    }
  }

  originOf(path: Path): string | undefined {
    const origins = this.#origins;
    const exact = origins.findLast((set) => !set.isSection && startsWith(path, set.path));
    // What is missing from a section is blamed on whatever turned the section on.
    const related = origins.findLast((set) => set.path[0] === path[0]);
    return exact?.origin ?? this.file?.locate(path) ?? related?.origin;
  }

  validate(schema: Schema<unknown>, values: Values = this.values): void {
    const parsed = schema.safeParse(values);
    if (parsed.success) return;
    const problems = parsed.error.issues.map((issue) => {
      const path = issue.path as Path;
      const key = issue.keys?.slice(0, 1) ?? [];
      // A flag or a variable that set this very option is its name.
      const isNamed = this.#origins.some(
        (set) => !set.isSection && set.path.length === path.length && startsWith(path, set.path),
      );
      const option = isNamed ? "" : showPath(path);
      const parts = [this.originOf([...path, ...key]), option, issue.message];
      return parts.filter(Boolean).join(": ");
    });
    throw new InputError(problems.join("; "));
  }

  #apply({ key, kind }: Setting, origin: string, given: string | string[] | boolean): void {
    const value = from(origin, () =>
      Array.isArray(given) ? given.flatMap((text) => kind.parse(text)) : kind.parse(String(given)),
    );
    this.#set(key.split("."), value, origin);
  }

  /** Sections merge key by key. Anything else, a list included, replaces what was there. */
  #set(path: string[], value: unknown, origin: string): void {
    let parent = this.values;
    const isSection = isObject(value);
    for (const step of isSection ? path : path.slice(0, -1)) {
      if (!isObject(parent[step])) parent[step] = {};
      parent = parent[step] as Values;
    }
    this.#origins.push({ path, origin, isSection });
    if (!isSection) parent[path.at(-1)!] = value;
    else for (const key of Object.keys(value)) this.#set([...path, key], value[key], origin);
  }
}
