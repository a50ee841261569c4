import { getArguments } from "../client/options";
import { InputError } from "./failure";

/** Checks a job's key, or a lane, that was given as an argument. */
export function checkKey(key: string): string {
  // Node has already put U+FFFD in place of an argument's invalid bytes.
  if (key.includes("\ufffd")) throw new InputError("it is not UTF-8.");
  const parsed = getArguments.safeParse({ key });
  if (!parsed.success) throw new InputError(parsed.error.issues[0]!.message);
  return key;
}
