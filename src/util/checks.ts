// The checks of a client's options. zod checks the broker's, but would double a client's heap, and
// with it the cost of the full collections that a stream of large bodies causes.
import { HeadraceError } from "../api/errors";
import { isOnEveryObject } from "./inherited-keys";
import { Z85_DIGITS } from "./keys";
import { nameProblem, patternProblem, quote } from "./names";
import { likelyMeant } from "./spelling";
import { MAX_TIMER_MS } from "./timers";

export interface Issue {
  path: PropertyKey[];
  message: string;
  /** The keys that the object at `path` should not have. */
  keys?: string[];
}

/** A `Check`, or a zod schema. */
export interface Schema<Output> {
  safeParse(
    given: unknown,
  ): { success: true; data: Output } | { success: false; error: { issues: Issue[] } };
}

export class Check<Output> implements Schema<Output> {
  constructor(
    /** What it returns counts only if it has added no issue. */
    readonly read: (given: unknown, issues: Issue[]) => Output,
    readonly isOptional = false,
  ) {}

  optional(): Check<Output | undefined> {
    return new Check(this.default(undefined).read, true);
  }

  default<Fallback extends Output | undefined>(fallback: Fallback): Check<Output | Fallback> {
    return new Check((given, issues) =>
      given === undefined ? fallback : this.read(given, issues),
    );
  }

  /** Adds a condition on a value that is otherwise right. */
  refine(holds: (value: Output) => boolean, message: string, ...path: string[]): Check<Output> {
    return new Check((given, issues) => {
      const before = issues.length;
      const value = this.read(given, issues);
      if (issues.length === before && !holds(value)) issues.push({ path: [...path], message });
      return value;
    });
  }

  safeParse(given: unknown): ReturnType<Schema<Output>["safeParse"]> {
    const issues: Issue[] = [];
    const data = this.read(given, issues);
    return issues.length === 0 ? { success: true, data } : { success: false, error: { issues } };
  }
}

export function satisfying<Output>(
  holds: (given: unknown) => boolean,
  message: string,
): Check<Output> {
  return new Check((given) => given as Output).refine(holds, message);
}

export function unknownOption(key: string, known: string[]): string {
  const meant = likelyMeant(key, known);
  return `unknown option ${quote(key)}${meant ? `; did you mean ${quote(meant)}?` : ""}`;
}

/** An object that refuses an unknown key, and names a known one that is close. */
export function object<Output>(shape: {
  [Key in keyof Output]: Check<Output[Key]>;
}): Check<Output> {
  const checks = new Map(Object.entries<Check<unknown>>(shape));
  const known = [...checks.keys()];
  const isAllOptional = [...checks.values()].every(({ isOptional }) => isOptional);
  return new Check((given, issues) => {
    const output: Record<string, unknown> = {};
    if (typeof given !== "object" || given === null || Array.isArray(given)) {
      issues.push({ path: [], message: "expected an object" });
      return output as Output;
    }
    // Sends are checked here and leave out most of their options, which is slow to find out.
    const readsOwnKeys = isAllOptional && Object.getPrototypeOf(given) === Object.prototype;
    for (const key of readsOwnKeys ? Object.getOwnPropertyNames(given) : known) {
      const check = checks.get(key);
      if (!check) continue;
      const value = (given as Record<string, unknown>)[key];
      if (value === undefined && check.isOptional) continue;
      let index = issues.length;
      output[key] = check.read(value, issues);
      for (; index < issues.length; index++) issues[index]!.path.unshift(key);
    }
    for (const key in given) {
      if (checks.has(key) || isOnEveryObject(given, key)) continue;
      issues.push({ path: [], message: unknownOption(key, known), keys: [key] });
    }
    return output as Output;
  });
}

export const wholeNumberExpected = (min: number, max: number): string =>
  `expected a whole number from ${min} to ${max}`;
export const millisecondsExpected = (min: number, max: number): string =>
  `expected milliseconds from ${min} to ${max}`;

function isWithin(given: unknown, min: number, max: number): boolean {
  return typeof given === "number" && given >= min && given <= max;
}

export function wholeNumber(min: number, max: number): Check<number> {
  const holds = (given: unknown): boolean => isWithin(given, min, max) && Number.isInteger(given);
  return satisfying(holds, wholeNumberExpected(min, max));
}

export function milliseconds(min: number, max: number = MAX_TIMER_MS): Check<number> {
  return satisfying((given) => isWithin(given, min, max), millisecondsExpected(min, max));
}

function endless(max: number): Check<number> {
  return satisfying(
    (given) => given === Infinity || isWithin(given, Number.MIN_VALUE, max),
    `expected milliseconds above 0 and up to ${max}, or Infinity`,
  );
}

/** Over a century. */
const MAX_DELAY_MS = 2 ** 42;
/** One that has passed means now, since a caller works it out from a time. */
export const delay = satisfying<number>(
  (ms) => typeof ms === "number" && ms <= MAX_DELAY_MS,
  `expected milliseconds up to ${MAX_DELAY_MS}`,
);
/** A checked delay, as the broker takes it. */
export const wholeDelay = (delayMs: number): number => Math.max(0, Math.ceil(delayMs));
export const ttl = endless(Number.MAX_SAFE_INTEGER);
export const timeout = endless(MAX_TIMER_MS);
export const boolean = satisfying<boolean>(
  (given) => typeof given === "boolean",
  "expected boolean",
);
export const string = satisfying<string>((given) => typeof given === "string", "expected string");
export const abortSignal = satisfying<AbortSignal>(
  (given) => given instanceof AbortSignal,
  "expected an AbortSignal",
);

export function oneOf<const Value extends string>(...values: Value[]): Check<Value> {
  const message = `expected one of ${values.map(quote).join("|")}`;
  return satisfying((given) => values.includes(given as Value), message);
}

function checkedText(problemOf: (text: string) => string | undefined): Check<string> {
  return new Check((given, issues) => {
    if (typeof given !== "string") return string.read(given, issues);
    const problem = problemOf(given);
    if (problem) issues.push({ path: [], message: `${quote(given)} is no name: ${problem}` });
    return given;
  });
}

export const name = checkedText(nameProblem);
export const pattern = checkedText(patternProblem);

function isZ85Word(word: string): boolean {
  const digits = Array.from(word, (character) => Z85_DIGITS.indexOf(character));
  return !digits.includes(-1) && digits.reduce((sum, digit) => sum * 85 + digit) < 2 ** 32;
}

/** The error never shows the text, which may be a secret. */
export const curveKey = satisfying<string>(
  (key) => typeof key === "string" && key.length === 40 && key.match(/.{5}/gs)!.every(isZ85Word),
  "expected a 40-character key from generateKeyPair()",
);

function showStep(step: PropertyKey, index: number): string {
  if (typeof step === "number") return `[${step}]`;
  const key = String(step);
  if (!/^[\w$]+$/.test(key)) return `[${quote(key)}]`;
  return index === 0 ? key : `.${key}`;
}

export const showPath = (path: readonly PropertyKey[]): string => path.map(showStep).join("");

export function parseOptions<Output>(schema: Schema<Output>, given: unknown, of: string): Output {
  const parsed = schema.safeParse(given === undefined ? {} : given);
  if (parsed.success) return parsed.data;
  const problems = parsed.error.issues.map(({ path, message }) =>
    path.length > 0 ? `${showPath(path)}: ${message}` : message,
  );
  throw new HeadraceError("INVALID_OPTION", `Invalid ${of} options: ${problems.join("; ")}`);
}
