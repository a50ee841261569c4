import { isUint8Array } from "node:util/types";
import { type Options, Packr, Unpackr } from "msgpackr";
import { HeadraceError, messageOf } from "../api/errors";
import { quote } from "../util/names";

const MAX_DEPTH = 200;
const MAX_QUICK_KEYS = 0xffff;
const STANDARD = { useRecords: false, structuredClone: false };
const packr = new Packr({ ...STANDARD, useToJSON: false });
// msgpackr has a much faster path for a body that ends within the first 140 bytes of its buffer.
const smallBody = Buffer.alloc(139);

function readers(int64AsType: "bigint" | "auto"): { large: Unpackr; small: Unpackr } {
  const options = { ...STANDARD, mapsAsObjects: true, int64AsType } as Options;
  return { large: new Unpackr(options), small: new Unpackr({ ...options, copyBuffers: true }) };
}

const BIGINT_READERS = readers("bigint");
/** An integer that a number cannot hold exactly stays a bigint. */
const NUMBER_READERS = readers("auto");

const NEGATIVE_ZERO = Uint8Array.of(0xcb, 0x80, 0, 0, 0, 0, 0, 0, 0);
const ARRAY_32 = 0xdd;
const MAP_32 = 0xdf;

class Unsendable extends Error {
  readonly path: (string | number)[] = [];
}

/** Throws unless the value would arrive equal. Returns whether it must be packed in pieces. */
function inspect(value: unknown, depth: number): boolean {
  switch (typeof value) {
    case "number":
      return value === 0 && 1 / value < 0;
    case "string":
      inspectText(value);
      return false;
    case "boolean":
      return false;
    case "bigint":
      if (value < -(2n ** 63n) || value >= 2n ** 64n) throw new Unsendable("wider than 64 bits");
      return false;
    case "object":
      return value !== null && inspectObject(value, depth + 1);
    default:
      throw new Unsendable(value === undefined ? "undefined" : `a ${typeof value}`);
  }
}

function inspectText(text: string): void {
  if (!text.isWellFormed()) throw new Unsendable("text with half of a surrogate pair");
  // A receiver without msgpackr's optional native part would drop the mark.
  if (text.charCodeAt(0) === 0xfeff && Buffer.byteLength(text) > 64) {
    throw new Unsendable("text of over 64 bytes that starts with a byte-order mark");
  }
}

function inspectObject(value: object, depth: number): boolean {
  if (depth > MAX_DEPTH) throw new Unsendable(`circular, or nested over ${MAX_DEPTH} deep`);
  const prototype = Object.getPrototypeOf(value) as object | null;
  let inPieces = false;
  let key: string | number = 0;
  try {
    if (Array.isArray(value)) {
      for (; key < value.length; key++) if (inspect(value[key], depth)) inPieces = true;
      return inPieces;
    }
    if (prototype === Object.prototype || isPlainPrototype(prototype)) {
      let keys = 0;
      for (key in value) {
        if (++keys > MAX_QUICK_KEYS) inPieces = true;
        if (key === "__proto__") throw new Unsendable("an unsafe key");
        inspectText(key);
        if (inspect((value as Record<string, unknown>)[key], depth)) inPieces = true;
      }
      return inPieces;
    }
  } catch (error) {
    if (error instanceof Unsendable) error.path.unshift(key);
    throw error;
  }
  if (value instanceof Uint8Array) return false;
  if (!(value instanceof Date)) throw new Unsendable(`an instance of ${classOf(value)}`);
  if (Number.isNaN(value.getTime())) throw new Unsendable("an invalid Date");
  return false;
}

/** Also true of another realm's `Object.prototype`, as under Jest. */
function isPlainPrototype(prototype: object | null): boolean {
  if (prototype === null) return true;
  return Object.getPrototypeOf(prototype) === null && Object.hasOwn(prototype, "isPrototypeOf");
}

function classOf(value: object): string {
  return (value.constructor as { name?: string } | undefined)?.name ?? "a class";
}

function invalidBody(cause: unknown): HeadraceError {
  if (!(cause instanceof Unsendable)) {
    return new HeadraceError("INVALID_BODY", `Cannot encode the body: ${messageOf(cause)}`, {
      cause,
    });
  }
  const steps = cause.path
    .slice(0, 8)
    .map((key) => `[${typeof key === "string" ? quote(key) : key}]`);
  return new HeadraceError(
    "INVALID_BODY",
    `body${steps.join("")} is ${cause.message}, which would not arrive as it was sent. ` +
      "Use null, booleans, numbers, bigints, strings, Dates, Uint8Arrays, arrays and plain objects.",
  );
}

export function isRaw(body: unknown): body is Uint8Array {
  return body instanceof Uint8Array || (ArrayBuffer.isView(body) && isUint8Array(body));
}

/** For what msgpackr gets wrong: it writes -0 as the integer 0, and its quick maps are too short. */
function packPieces(value: unknown, pieces: Uint8Array[]): Uint8Array[] {
  if (Object.is(value, -0)) {
    pieces.push(NEGATIVE_ZERO);
  } else if (typeof value !== "object" || !value || isRaw(value) || value instanceof Date) {
    pieces.push(packr.pack(value));
  } else {
    const isArray = Array.isArray(value);
    const items: unknown[] = isArray ? value : Object.entries(value).flat();
    const header = Buffer.alloc(5, isArray ? ARRAY_32 : MAP_32);
    header.writeUInt32BE(isArray ? items.length : items.length / 2, 1);
    pieces.push(header);
    for (const item of items) packPieces(item, pieces);
  }
  return pieces;
}

export function pack(body: unknown): Uint8Array {
  try {
    return inspect(body, 0) ? Buffer.concat(packPieces(body, [])) : packr.pack(body);
  } catch (cause) {
    throw invalidBody(cause);
  }
}

/** No bytes at all stand for `undefined`, which only requests and replies may be. */
export function unpack(
  bytes: Uint8Array,
  start: number,
  end: number,
  int64: "bigint" | "number" = "bigint",
): unknown {
  if (start === end) return undefined;
  try {
    const size = end - start;
    const { large, small } = int64 === "bigint" ? BIGINT_READERS : NUMBER_READERS;
    if (size > smallBody.length) return large.unpack(bytes, { start, end });
    for (let at = 0; at < size; at++) smallBody[at] = bytes[start + at]!;
    return small.unpack(smallBody, size);
  } catch (cause) {
    throw new HeadraceError(
      "INVALID_BODY",
      `A body is not valid MessagePack: ${messageOf(cause)}`,
      {
        cause,
      },
    );
  }
}
