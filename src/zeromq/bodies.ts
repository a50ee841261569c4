// Between ZeroMQ's frames and the bodies that clients see.
import { HeadraceError, messageOf } from "../api/errors";
import { unpack } from "../wire/body";
import { isRaw } from "../wire/sendable";
import type { EncodedBody } from "../wire/encoded-body";
import { NO_BYTES } from "../wire/schema";

const utf8 = new TextDecoder("utf-8", { fatal: true });

function parseJson(frame: Buffer): unknown {
  try {
    return JSON.parse(utf8.decode(frame));
  } catch (cause) {
    // The parser's own words quote the message, which may hold secrets.
    throw new HeadraceError("INVALID_BODY", "The last frame is not JSON in UTF-8.", { cause });
  }
}

/** With `json`, the frames before the last stay bytes, since they are topics and the like. */
export function toBody(frames: Buffer[], json: boolean): unknown {
  if (frames.length === 1) return json ? parseJson(frames[0]!) : frames[0];
  return json ? [...frames.slice(0, -1), parseJson(frames.at(-1)!)] : frames;
}

function jsonValue(this: Record<string, unknown>, key: string, value: unknown): unknown {
  // By now a Buffer's `toJSON` has replaced it in `value`.
  const original = this[key];
  if (isRaw(original)) return Buffer.from(original).toString("base64");
  // JSON.stringify would write it as {}.
  if (value instanceof Map) throw new Error("it has a map whose keys are not text");
  return typeof value === "bigint" ? String(value) : value;
}

function toFrame(value: unknown): Uint8Array {
  if (value === undefined) return NO_BYTES;
  if (isRaw(value)) return value;
  if (typeof value === "string") return Buffer.from(value);
  try {
    return Buffer.from(JSON.stringify(value, jsonValue));
  } catch (cause) {
    const message = `The body cannot be written as JSON: ${messageOf(cause)}.`;
    throw new HeadraceError("INVALID_BODY", message, { cause });
  }
}

/** A reply that has no body at all is undefined. Throws INVALID_BODY. */
export function toFrames(body: EncodedBody | undefined): Uint8Array[] {
  if (!body) return [NO_BYTES];
  const { payload } = body.parts();
  if (!body.isPacked) return [payload];
  const value = unpack(payload, 0, payload.length, "number");
  return Array.isArray(value) && value.some(isRaw) ? value.map(toFrame) : [toFrame(value)];
}
