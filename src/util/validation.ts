import { z } from "zod";
import { HeadraceError } from "../api/errors";
import { ignoreInheritedKeys } from "./inherited-keys";
import { Z85_DIGITS } from "./keys";
import { nameProblem, patternProblem, quote } from "./names";
import { likelyMeant } from "./spelling";

/** The longest delay that Node's timers take. */
export const MAX_TIMER_MS = 2 ** 31 - 1;

/** An object that refuses an unknown key, and names a known one that is close. */
export function optionsObject<Shape extends z.ZodRawShape>(
  shape: Shape,
): z.ZodObject<Shape, z.core.$strict> {
  const unknown = (key: string): string => {
    const meant = likelyMeant(key, Object.keys(shape));
    return `unknown option ${quote(key)}${meant ? `; did you mean ${quote(meant)}?` : ""}`;
  };
  return z
    .strictObject(shape, {
      error: (issue) =>
        issue.code === "unrecognized_keys"
          ? issue.keys.map(unknown).join("; ")
          : "expected an object",
    })
    .check(ignoreInheritedKeys);
}

export function wholeNumber(min: number, max: number): z.ZodNumber {
  const error = `expected a whole number from ${min} to ${max}`;
  return z.number({ error }).min(min, { error }).max(max, { error }).int({ error });
}

export function milliseconds(min: number, max: number = MAX_TIMER_MS): z.ZodNumber {
  const error = `expected milliseconds from ${min} to ${max}`;
  return z.number({ error }).min(min, { error }).max(max, { error });
}

// A schema that aborts, as custom ones do by default, would skip `ignoreInheritedKeys`.
function endless(max: number): z.ZodType<number, number> {
  return z.custom<number>(
    (value) => typeof value === "number" && value > 0 && (value <= max || value === Infinity),
    { error: `expected milliseconds above 0 and up to ${max}, or Infinity`, abort: false },
  );
}

export const ttl = endless(Number.MAX_SAFE_INTEGER);
export const timeout = endless(MAX_TIMER_MS);
export const abortSignal = z.custom<AbortSignal>((value) => value instanceof AbortSignal, {
  error: "expected an AbortSignal",
  abort: false,
});

function checkedText(problemOf: (text: string) => string | undefined): z.ZodString {
  return z.string().superRefine((text, context) => {
    const problem = problemOf(text);
    if (problem !== undefined) context.addIssue(`${quote(text)} is no name: ${problem}`);
  });
}

export const name = checkedText(nameProblem);
export const pattern = checkedText(patternProblem);

function isZ85Word(word: string): boolean {
  const digits = Array.from(word, (character) => Z85_DIGITS.indexOf(character));
  return !digits.includes(-1) && digits.reduce((sum, digit) => sum * 85 + digit) < 2 ** 32;
}

/** The error never shows the text, which may be a secret. */
export const curveKey = z
  .string()
  .refine(
    (key) => key.length === 40 && (key.match(/.{5}/gs) ?? []).every(isZ85Word),
    "expected a 40-character key from generateKeyPair()",
  );

export function parseOptions<Output>(
  schema: z.ZodType<Output>,
  given: unknown,
  of: string,
): Output {
  const parsed = schema.safeParse(given === undefined ? {} : given);
  if (parsed.success) return parsed.data;
  const problems = parsed.error.issues.map(({ path, message }) =>
    path.length > 0 ? `${z.core.toDotPath(path)}: ${message}` : message,
  );
  throw new HeadraceError("INVALID_OPTION", `Invalid ${of} options: ${problems.join("; ")}`);
}
