import { isUtf8 } from "node:buffer";
import { inspect } from "node:util";
import { isNativeAccelerationEnabled, type Options, Packr, Unpackr } from "msgpackr";
import { HeadraceError, messageOf } from "../api/errors";
import { quote } from "../util/names";
import { isDate, isRaw, sendable, Unsendable } from "./sendable";

export { isRaw };

const STANDARD = { useRecords: false, structuredClone: false };
// It writes half of a surrogate pair as U+FFFD.
const packr = new Packr({ ...STANDARD, useToJSON: false, encodeUndefinedAsNil: true });
/** msgpackr's buffer grows to as much as twelve times a body's size, and never shrinks. */
const LARGE_BODY_BYTES = 512 * 1024;
const FRESH_BUFFER_BYTES = 8192;
// msgpackr has a much faster path for a body that ends within the first 140 bytes of its buffer.
const smallBody = Buffer.alloc(139);

type Readers = Record<"viewing" | "copying" | "anyKeys", Unpackr>;

function readers(int64AsType: "bigint" | "auto"): Readers {
  const options = { ...STANDARD, mapsAsObjects: true, int64AsType } as Options;
  return {
    viewing: new Unpackr(options),
    copying: new Unpackr({ ...options, copyBuffers: true }),
    anyKeys: new Unpackr({ ...options, copyBuffers: true, mapsAsObjects: false }),
  };
}

const BIGINT_READERS = readers("bigint");
/** An integer that a number cannot hold exactly stays a bigint. */
const NUMBER_READERS = readers("auto");

const NEGATIVE_ZERO = Uint8Array.of(0xcb, 0x80, 0, 0, 0, 0, 0, 0, 0);
const ARRAY_32 = 0xdd;
const MAP_32 = 0xdf;
const BYTE_ORDER_MARK = Buffer.from("\ufeff");
/** Without its native part, msgpackr gives longer text to a decoder that drops a leading mark. */
const MAX_SHORT_TEXT_BYTES = 64;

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
      "Use what JSON can hold, and bigints, Dates and Uint8Arrays.",
  );
}

/** For what msgpackr gets wrong: it writes -0 as the integer 0, and its quick maps are too short. */
function packPieces(value: unknown, pieces: Uint8Array[]): Uint8Array[] {
  if (Object.is(value, -0)) {
    pieces.push(NEGATIVE_ZERO);
  } else if (typeof value !== "object" || !value || isRaw(value) || isDate(value)) {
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
    const findings = { needsPieces: false };
    const value = sendable(body, "", 0, findings);
    if (value === undefined) {
      const isWhole = typeof body === "function" || typeof body === "symbol";
      throw new Unsendable(isWhole ? `a ${typeof body}` : "undefined");
    }
    const bytes = findings.needsPieces ? Buffer.concat(packPieces(value, [])) : packr.pack(value);
    if (bytes.length > LARGE_BODY_BYTES)
      packr.useBuffer(Buffer.allocUnsafeSlow(FRESH_BUFFER_BYTES));
    return bytes;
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
  const size = end - start;
  const { viewing, copying, anyKeys } = int64 === "bigint" ? BIGINT_READERS : NUMBER_READERS;
  try {
    if (!isNativeAccelerationEnabled && size > MAX_SHORT_TEXT_BYTES) {
      const body = viewOf(bytes, start, end);
      if (body.includes(BYTE_ORDER_MARK)) return copying.unpack(keepingMarks(body));
    }
    if (size > smallBody.length) return viewing.unpack(bytes, { start, end });
    for (let at = 0; at < size; at++) smallBody[at] = bytes[start + at]!;
    return copying.unpack(smallBody, size);
  } catch {
    return withTextKeys(unpackMaps(anyKeys, viewOf(bytes, start, end)));
  }
}

function viewOf(bytes: Uint8Array, start: number, end: number): Buffer {
  return Buffer.from(bytes.buffer, bytes.byteOffset + start, end - start);
}

/** Gives the decoder a second mark to drop. A reader that copies bytes takes long views only of text. */
function keepingMarks(body: Buffer): Buffer {
  const subarray = (start: number, end: number): Buffer => {
    const part = viewOf(body, start, Math.min(end, body.length));
    const isMarked =
      part.length > MAX_SHORT_TEXT_BYTES && BYTE_ORDER_MARK.compare(part, 0, 3) === 0;
    return isMarked ? Buffer.concat([BYTE_ORDER_MARK, part]) : part;
  };
  return Object.assign(body, { subarray });
}

/** Another language's keys may be bytes, or anything else. */
function unpackMaps(reader: Unpackr, body: Buffer): unknown {
  try {
    return reader.unpack(keepingMarks(body));
  } catch (cause) {
    const message = `A body is not valid MessagePack: ${messageOf(cause)}`;
    throw new HeadraceError("INVALID_BODY", message, { cause });
  }
}

function withTextKeys(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(withTextKeys);
  if (!(value instanceof Map)) return value;
  const entries = Array.from(value as Map<unknown, unknown>, ([key, item]) => {
    return [key, withTextKeys(item)] as const;
  });
  const byText = new Map(entries.map(([key, item]) => [textOfKey(key), item]));
  // Python sends keys that no object can hold, and has no way to learn that Node dropped them.
  const fitsObject = byText.size === entries.length && !byText.has(undefined);
  return fitsObject ? Object.fromEntries(byText) : new Map(entries);
}

/** Undefined for bytes that are not UTF-8. */
function textOfKey(key: unknown): string | undefined {
  if (isRaw(key) && !isUtf8(key)) return undefined;
  if (!isRaw(key) && typeof key === "object" && key !== null) throw unusableKey(key);
  const text = isRaw(key) ? Buffer.from(key).toString() : String(key);
  // As msgpackr does, so that no body can set a prototype.
  return text === "__proto__" ? "__proto_" : text;
}

function unusableKey(key: unknown): HeadraceError {
  const shown = quote(inspect(key, { breakLength: Infinity }));
  return new HeadraceError(
    "INVALID_BODY",
    `A body has a map whose key ${shown} is not text, so no object can hold it. Send strings as keys.`,
  );
}
