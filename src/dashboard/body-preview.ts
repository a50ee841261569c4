import { inspect } from "node:util";
import { unpack } from "../wire/body";
import type { EncodedBody } from "../wire/encoded-body";
import type { BodyPreview } from "./answers";

const MAX_CHARACTERS = 2000;
const MAX_VALUES = 200;
const MAX_HEX_BYTES = 128;
/** Decoding holds up the host's event loop, and cannot stop half way. */
const MAX_DECODED_BYTES = 1024 * 1024;

/** A copy with only the first values, since `inspect` has no limit on an object's keys. */
function prune(value: unknown, budget: { values: number; isSpent: boolean }): unknown {
  if (typeof value !== "object" || !value || value instanceof Date || ArrayBuffer.isView(value))
    return value;
  const first = <Item, Copy>(items: Iterable<Item>, copy: (item: Item) => Copy): Copy[] => {
    const copies: Copy[] = [];
    for (const item of items) {
      if ((budget.isSpent ||= budget.values-- === 0)) break;
      copies.push(copy(item));
    }
    return copies;
  };
  const child = (item: unknown): unknown => prune(item, budget);
  if (Array.isArray(value)) return first(value, child);
  if (value instanceof Set) return new Set(first(value, child));
  if (value instanceof Map)
    return new Map(first(value, ([key, item]) => [child(key), child(item)] as const));
  const object = value as Record<string, unknown>;
  return Object.fromEntries(first(Object.keys(object), (key) => [key, child(object[key])]));
}

type Shown = Omit<BodyPreview, "bytes">;

function showValue(value: unknown): Shown {
  const budget = { values: MAX_VALUES, isSpent: false };
  const text = inspect(prune(value, budget), {
    depth: null,
    maxArrayLength: MAX_VALUES,
    maxStringLength: MAX_CHARACTERS,
    breakLength: 100,
  });
  const isCut = budget.isSpent || text.length > MAX_CHARACTERS;
  return { form: "value", text: text.slice(0, MAX_CHARACTERS).toWellFormed(), isCut };
}

function showHex(bytes: Uint8Array, form: Shown["form"]): Shown {
  const hex = Buffer.from(bytes.subarray(0, MAX_HEX_BYTES)).toString("hex");
  return { form, text: hex.replace(/..(?!$)/g, "$& "), isCut: bytes.length > MAX_HEX_BYTES };
}

function showRaw(bytes: Uint8Array): Shown {
  const isCut = bytes.length > MAX_CHARACTERS;
  // As a stream, a character that the cut divides is left out.
  const text = new TextDecoder().decode(bytes.subarray(0, MAX_CHARACTERS), { stream: isCut });
  return /\ufffd|(?![\t\r\n])\p{Cc}/u.test(text)
    ? showHex(bytes, "bytes")
    : { form: "text", text, isCut };
}

/** MessagePack holds keys and strings as they are, so much of it can be read. */
function showUndecoded(bytes: Uint8Array): Shown {
  const text = new TextDecoder().decode(bytes.subarray(0, MAX_CHARACTERS));
  return { form: "tooLarge", text: text.replace(/[\ufffd\p{Cc}]+/gu, "·"), isCut: true };
}

function show(body: EncodedBody): Shown {
  try {
    const { payload } = body.parts();
    if (!body.isPacked) return showRaw(payload);
    if (payload.length > MAX_DECODED_BYTES) return showUndecoded(payload);
    return showValue(unpack(payload, 0, payload.length));
  } catch {
    return showHex(body.bytes, "undecodable");
  }
}

export function previewOf(body: EncodedBody): BodyPreview {
  return { ...show(body), bytes: body.bytes.length };
}
