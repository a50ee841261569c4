import { visit } from "jsonc-parser";
import { messageOf } from "../api/errors";
import type { Failure, PeekedMessage } from "../api/jobs";
import { InputError } from "./failure";
import { isObject } from "./settings";

// What JSON lacks is written as an object with one key. A body's own such key gains a `$`.
const TAG = /^\$+(bytes|bigint|date|number)$/;

function taggedEntry(value: unknown): [string, unknown] | undefined {
  if (!isObject(value)) return undefined;
  const [key, other] = Object.keys(value);
  return key && other === undefined && TAG.test(key) ? [key, value[key]] : undefined;
}

function mapChildren(value: unknown, change: (child: unknown) => unknown): unknown {
  if (Array.isArray(value)) return value.map(change);
  if (!isObject(value)) return value;
  return Object.fromEntries(Object.entries(value).map(([key, child]) => [key, change(child)]));
}

function tag(value: unknown): unknown {
  if (typeof value === "bigint") return { $bigint: String(value) };
  if (Object.is(value, -0)) return { $number: "-0" };
  if (typeof value === "number" && !Number.isFinite(value)) return { $number: String(value) };
  if (value instanceof Uint8Array) return { $bytes: Buffer.from(value).toString("base64") };
  if (value instanceof Date) return { $date: value.toJSON() };
  // Only written: no Node client can send a Map.
  if (value instanceof Map) return { $map: tag([...value]) };
  const entry = taggedEntry(value);
  return entry ? { [`$${entry[0]}`]: tag(entry[1]) } : mapChildren(value ?? null, tag);
}

interface Reader {
  form: string;
  pattern: Pick<RegExp, "test">;
  read(text: string): unknown;
}

const READERS: Record<string, Reader> = {
  $bytes: {
    form: "padded base64",
    // Node skips what it cannot decode.
    pattern: { test: (text) => Buffer.from(text, "base64").toString("base64") === text },
    read: (text) => Buffer.from(text, "base64"),
  },
  $bigint: { form: "digits", pattern: /^-?\d+$/, read: BigInt },
  $number: {
    form: "NaN, Infinity, -Infinity or -0",
    pattern: /^(NaN|-?Infinity|-0)$/,
    read: Number,
  },
  $date: {
    form: "an ISO 8601 time with a zone",
    pattern: /^[+-]?\d{4,6}-\d\d-\d\dT[\d:.]+(Z|[+-]\d\d:\d\d)$/,
    read: (text) => new Date(text),
  },
};

function untag(value: unknown): unknown {
  if (value === Infinity || value === -Infinity) throw new InputError("a number is too large");
  const entry = taggedEntry(value);
  if (!entry) return mapChildren(value, untag);
  const [key, inner] = entry;
  const reader = READERS[key];
  if (!reader) return { [key.slice(1)]: untag(inner) };
  if (typeof inner === "string" && reader.pattern.test(inner)) return reader.read(inner);
  throw new InputError(`${key} takes a string of ${reader.form}`);
}

function refuseRoundedIntegers(json: string): void {
  if (!/\d{16}/.test(json)) return;
  visit(json, {
    onLiteralValue(value: unknown, offset, length) {
      const digits = json.slice(offset, offset + length);
      if (!/^-?\d{16,}$/.test(digits) || String(value) === digits) return;
      throw new InputError(`${digits} would be rounded. Write {"$bigint": "${digits}"}`);
    },
  });
}

export function bodyToJson(body: unknown): string {
  return JSON.stringify(tag(body));
}

/** Only a body's own dates need a tag. */
export function failureToShow(failure: Failure): object {
  return { ...failure, at: failure.at.toJSON() };
}

/** Each is left out unless the message was sent with it. */
export function laneAndPriorityOf({
  lane,
  priority = 0,
}: Pick<PeekedMessage, "lane" | "priority">): object {
  return { ...(lane !== undefined && { lane }), ...(priority !== 0 && { priority }) };
}

/** A line of `peek` or `show`. An older broker gives no id, key, time or error. */
export function peekedToJson(message: PeekedMessage<unknown>): string {
  const { state, deliveries, dueAt, failure, id, key, sentAt, error, heldBackBy, body } = message;
  return bodyToJson({
    state,
    deliveries,
    dueAt: dueAt?.toJSON(),
    failure: failure && failureToShow(failure),
    id,
    key,
    sentAt: sentAt?.toJSON(),
    error,
    ...laneAndPriorityOf(message),
    ...(heldBackBy && { heldBackBy }),
    body,
  });
}

export function bodyFromJson(json: string): unknown {
  try {
    const value: unknown = JSON.parse(json);
    refuseRoundedIntegers(json);
    return untag(value);
  } catch (error) {
    if (error instanceof InputError) throw error;
    throw new InputError(`not valid JSON (${messageOf(error)})`);
  }
}
