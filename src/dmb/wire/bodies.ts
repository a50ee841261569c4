// Carries a DMB message through the broker: its map is the body, and the rest an annotation.
import { randomBytes } from "node:crypto";
import { asBuffer } from "../../util/bytes";
import { wallClockMs } from "../../util/timers";
import { EncodedBody } from "../../wire/encoded-body";
import { isPackedMap, joinMaps } from "./packed-map";
import {
  CENTURY_MS,
  EMPTY_MAP,
  ID_BYTES,
  isSequence,
  MAX_BODY_BYTES,
  packMap,
  type Parsed,
  type Parts,
} from "./protocol";

/** An annotation is this tag, the id, the sequence's size in a byte, the sequence, the properties. */
const TAG = Buffer.from("DMB1");
const SIZE_AT = TAG.length + ID_BYTES;

export function toBody({ id, sequence, properties, packedProperties, body }: Parsed): EncodedBody {
  const { expiry, ...others } = properties;
  const withoutExpiry = expiry === undefined ? packedProperties : packMap(others);
  const annotation = Buffer.concat([TAG, id, Buffer.of(sequence.length), sequence, withoutExpiry]);
  return EncodedBody.annotated(body, annotation);
}

function readAnnotation(annotation: Buffer): Omit<Parts, "command"> | undefined {
  if (annotation.length <= SIZE_AT || !annotation.subarray(0, TAG.length).equals(TAG))
    return undefined;
  const end = SIZE_AT + 1 + annotation[SIZE_AT]!;
  const sequence = annotation.subarray(SIZE_AT + 1, end);
  const packedProperties = annotation.subarray(end);
  if (!isSequence(sequence) || !isPackedMap(packedProperties)) return undefined;
  return { id: annotation.subarray(TAG.length, SIZE_AT), sequence, packedProperties };
}

/** Throws if DMB cannot carry the body. */
export function toDelivery(encoded: EncodedBody, ttlMs: number, subscriber: Buffer): Parts {
  const { annotation, payload } = encoded.parts();
  const body = asBuffer(payload);
  if (!encoded.isPacked || !isPackedMap(body)) throw new Error("its body is not a map");
  if (body.length > MAX_BODY_BYTES) throw new Error(`its body is over ${MAX_BODY_BYTES} bytes`);
  const sent = readAnnotation(asBuffer(annotation));
  const expiry = new Date(wallClockMs() + Math.min(ttlMs, CENTURY_MS));
  return {
    command: "DELIVERY",
    name: subscriber,
    id: sent?.id ?? randomBytes(ID_BYTES),
    sequence: sent?.sequence,
    packedProperties: joinMaps(sent?.packedProperties ?? EMPTY_MAP, packMap({ expiry })),
    body,
  };
}
