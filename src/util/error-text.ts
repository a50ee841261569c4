import { messageOf } from "../api/errors";

const MAX_CAUSES = 8;
/** A long message must leave room for the causes after it, in the 1 KiB that is kept. */
const MAX_CHARS_BEFORE_CAUSE = 300;

function describe(thrown: unknown): string {
  const message = messageOf(thrown);
  if (typeof thrown !== "object" || thrown === null) return message;
  const { name, code } = thrown as Record<"name" | "code", unknown>;
  const text = message === "" && typeof name === "string" && name !== "Error" ? name : message;
  if (typeof code !== "string" && typeof code !== "number") return text;
  if (text === "") return String(code);
  return typeof code === "string" && text.includes(code) ? text : `${code}: ${text}`;
}

function shorten(text: string): string {
  if (text.length <= MAX_CHARS_BEFORE_CAUSE) return text;
  return `${text.slice(0, MAX_CHARS_BEFORE_CAUSE).toWellFormed()}…`;
}

/** Whether `thrown` is the error, or has it among its causes. */
export function isCausedBy(thrown: unknown, error: Error): boolean {
  for (let depth = 0; depth <= MAX_CAUSES && typeof thrown === "object" && thrown; depth++) {
    if (thrown === error) return true;
    thrown = (thrown as Error).cause;
  }
  return false;
}

/** The message of anything that can be thrown, with its `code` and its chain of causes. */
export function errorTextOf(thrown: unknown): string {
  const texts: string[] = [];
  const seen = new Set<unknown>();
  try {
    for (let error = thrown; !seen.has(error) && seen.size <= MAX_CAUSES;) {
      seen.add(error);
      const text = describe(error);
      // A wrapper often quotes its cause.
      if (text !== "" && !texts.at(-1)?.endsWith(text)) texts.push(text);
      error = (error as { cause?: unknown } | null | undefined)?.cause;
      if (error === undefined || error === null) break;
    }
  } catch {
    // A getter threw.
    if (texts.length === 0) return messageOf(thrown);
  }
  return texts
    .map((text, index) => (index < texts.length - 1 ? shorten(text) : text))
    .join("; caused by: ");
}
