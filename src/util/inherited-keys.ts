// Some libraries put enumerable keys on `Object.prototype`, and others list keys with `for in`.
import { z } from "zod";

/** A copy that inherits nothing, for zeromq.js's options and prom-client's labels. */
export function ownKeysOnly<Values extends object>(values: Values): Values {
  return Object.assign(Object.create(null) as object, values);
}

/** Whether the key comes from `Object.prototype`, of any realm. */
function isOnEveryObject(object: object, key: string): boolean {
  if (Object.hasOwn(object, key)) return Object.hasOwn(object, "isPrototypeOf");
  return isOnEveryObject(Object.getPrototypeOf(object) as object, key);
}

/** A check that stops a strict object from calling those keys unknown. */
export const ignoreInheritedKeys = z.check((payload) => {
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
