import { isUtf8 } from "node:buffer";
import { inspect } from "node:util";
import { type Options, Unpackr } from "msgpackr/unpack-no-eval";
import { HeadraceError, messageOf } from "../api/errors";
import { asBuffer } from "../util/bytes";
import { quote } from "../util/names";
import { BodyReader, safeKey } from "./body-reader";
import { BodyWriter } from "./body-writer";
import { isRaw, Unsendable } from "./sendable";

/** The writer of a larger body is let go, with its buffer. */
const LARGE_BODY_BYTES = 256 * 1024;
/** Undefined while it writes, since a getter or a `toJSON` may send a body of its own. */
let idleWriter: BodyWriter | undefined;

export function pack(body: unknown): Uint8Array {
  const writer = idleWriter ?? new BodyWriter();
  idleWriter = undefined;
  try {
    const bytes = writer.write(body);
    if (!bytes) {
      const isWhole = typeof body === "function" || typeof body === "symbol";
      throw new Unsendable(isWhole ? `a ${typeof body}` : "undefined");
    }
    if (bytes.length <= LARGE_BODY_BYTES) idleWriter = writer;
    return bytes;
  } catch (cause) {
    throw invalidBody(cause);
  }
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
      "Use what JSON can hold, and bigints, Dates and Uint8Arrays.",
  );
}

/** No bytes at all stand for `undefined`. One reader serves all the bodies of a frame. */
export function unpack(
  source: Uint8Array | BodyReader,
  start: number,
  end: number,
  int64: "bigint" | "number" = "bigint",
): unknown {
  if (start === end) return undefined;
  const reader = source instanceof BodyReader ? source : new BodyReader(asBuffer(source));
  try {
    return reader.read(start, end, int64 === "number");
  } catch {
    return unpackRare(reader.bytes.subarray(start, end), int64 === "bigint" ? "bigint" : "auto");
  }
}

/** For msgpackr's own extension types, and another language's keys, which may be bytes or anything. */
function unpackRare(body: Buffer, int64AsType: string): unknown {
  const options = { useRecords: false, structuredClone: false, copyBuffers: true, int64AsType };
  const read = (mapsAsObjects: boolean): unknown =>
    new Unpackr({ ...options, mapsAsObjects } as Options).unpack(keepingMarks(body));
  try {
    return read(true);
  } catch {
    try {
      return withTextKeys(read(false));
    } catch (cause) {
      if (cause instanceof HeadraceError) throw cause;
      const message = `A body is not valid MessagePack: ${messageOf(cause)}`;
      throw new HeadraceError("INVALID_BODY", message, { cause });
    }
  }
}

/** msgpackr drops a byte order mark from the start of a view of over 64 bytes, so this doubles it. */
function keepingMarks(body: Buffer): Buffer {
  const mark = Buffer.from("\ufeff");
  const subarray = (start: number, end: number): Buffer => {
    const part = body.subarray(start, end);
    return part.length > 64 && mark.compare(part, 0, 3) === 0 ? Buffer.concat([mark, part]) : part;
  };
  return Object.assign(body.subarray(), { subarray });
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
  return safeKey(isRaw(key) ? Buffer.from(key).toString() : key);
}

function unusableKey(key: unknown): HeadraceError {
  const shown = quote(inspect(key, { breakLength: Infinity }));
  return new HeadraceError(
    "INVALID_BODY",
    `A body has a map whose key ${shown} is not text, so no object can hold it. Send strings as keys.`,
  );
}
