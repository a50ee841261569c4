// The parts of the broker's zod schemas, from which the config file's JSON Schema is made too.
import { z } from "zod";
import * as checks from "./checks";
import { isOnEveryObject } from "./inherited-keys";
import { MAX_TIMER_MS } from "./timers";

/** A check that stops a strict object from calling those keys unknown. */
const ignoreInheritedKeys = z.check((payload) => {
  if (payload.issues.length === 0) return;
  payload.issues = payload.issues.filter((issue) => {
    if (issue.code !== "unrecognized_keys") return true;
    const keys = issue.keys.filter((key) => !isOnEveryObject(issue.input as object, key));
    return Object.assign(issue, { keys }).keys.length > 0;
  });
});
ignoreInheritedKeys._zod.def.when = () => true;

/** zod sets up each of its classes at the first use, and throws if it meets such a key then. */
function setUpZod(inherited: string[]): void {
  const list = (enumerable: boolean): void => {
    for (const key of inherited) Reflect.defineProperty(Object.prototype, key, { enumerable });
  };
  list(false);
  try {
    const text = z.string().min(1).regex(/./);
    z.strictObject({
      leaves: z.union([z.number().min(0).max(1).int(), z.boolean(), z.enum(["a"]), z.custom()]),
      literal: z.literal(false),
      list: z.preprocess(String, z.array(text)).optional(),
      record: z.record(text, z.unknown()).default({}),
    })
      .transform(String)
      .safeParse(null)
      .error?.toString();
  } finally {
    list(true);
  }
}

const inherited = Object.keys(Object.prototype);
if (inherited.length > 0) setUpZod(inherited);

/** An object that refuses an unknown key, and names a known one that is close. */
export function optionsObject<Shape extends z.ZodRawShape>(
  shape: Shape,
  expected = "an object",
): z.ZodObject<Shape, z.core.$strict> {
  return z
    .strictObject(shape, {
      error: (issue) =>
        issue.code === "unrecognized_keys"
          ? issue.keys.map((key) => checks.unknownOption(key, Object.keys(shape))).join("; ")
          : `expected ${expected}`,
    })
    .check(ignoreInheritedKeys);
}

export function wholeNumber(min: number, max: number): z.ZodNumber {
  const error = checks.wholeNumberExpected(min, max);
  return z.number({ error }).min(min, { error }).max(max, { error }).int({ error });
}

export function milliseconds(min: number, max: number = MAX_TIMER_MS): z.ZodNumber {
  const error = checks.millisecondsExpected(min, max);
  return z.number({ error }).min(min, { error }).max(max, { error });
}

function checkedBy<Type extends z.ZodType>(type: Type, check: checks.Check<unknown>): Type {
  return type.superRefine((given, context) => {
    const parsed = check.safeParse(given);
    if (!parsed.success) context.addIssue(parsed.error.issues[0]!.message);
  });
}

export const ttl = checkedBy(z.custom<number>(), checks.ttl);
export const name = checkedBy(z.string(), checks.name);
export const pattern = checkedBy(z.string(), checks.pattern);
export const curveKey = checkedBy(z.string(), checks.curveKey);
