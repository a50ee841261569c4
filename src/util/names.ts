import { HeadraceError } from "../api/errors";

const MAX_NAME_BYTES = 255;

/** Shows users' text inside a message, shortened and with control characters escaped. */
export function quote(text: string): string {
  const shown = JSON.stringify(text.length > 300 ? `${text.slice(0, 60)}…` : text);
  return escapeControls(shown);
}

export function escapeControls(text: string): string {
  return text.replace(
    /[\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}

/** What is wrong with a name, if anything. */
export function nameProblem(name: string): string | undefined {
  if (name.includes("*")) return "it contains `*`";
  return patternProblem(name);
}

/** What is wrong with a name that may end in `*`, if anything. */
export function patternProblem(pattern: string): string | undefined {
  if (pattern === "") return "it is empty";
  if (pattern.slice(0, -1).includes("*")) return "`*` may only come last";
  if (/\p{Cc}/u.test(pattern)) return "it contains a control character";
  if (!pattern.isWellFormed()) return "it contains half of a surrogate pair";
  const bytes = Buffer.byteLength(pattern);
  return bytes > MAX_NAME_BYTES ? `it is ${bytes} bytes long` : undefined;
}

export function matches(pattern: string, name: string): boolean {
  return pattern.endsWith("*") ? name.startsWith(pattern.slice(0, -1)) : name === pattern;
}

/** Given a pattern, it says whether all of that pattern's named channels are cluster channels. */
export function isClusterChannel(patterns: readonly string[], channel: string): boolean {
  return !channel.includes("!") && patterns.some((held) => matches(held, channel));
}

function encode(name: unknown, problemOf: (name: string) => string | undefined): Uint8Array {
  const problem = typeof name === "string" ? problemOf(name) : "it is not a string";
  if (problem === undefined) return Buffer.from(name as string);
  throw new HeadraceError(
    "INVALID_NAME",
    `Invalid name ${typeof name === "string" ? quote(name) : `of type ${typeof name}`}: ${problem}. ` +
      `Use 1 to ${MAX_NAME_BYTES} bytes of UTF-8 with no control character and no \`*\`.`,
  );
}

export const encodeName = (name: unknown): Uint8Array => encode(name, nameProblem);
export const encodePattern = (pattern: unknown): Uint8Array => encode(pattern, patternProblem);
