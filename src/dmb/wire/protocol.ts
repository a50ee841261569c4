// The frames of django-message-broker 0.2.1.
import { isUtf8 } from "node:buffer";
import { messageOf } from "../../api/errors";
import { asBuffer } from "../../util/bytes";
import { pack, unpack } from "../../wire/body";
import { isEmptyMap, isPackedMap } from "./packed-map";

export const ID_BYTES = 16;
export const MAX_BODY_BYTES = 1_024_000;
/** Stands in for "never" where Python needs a date or a duration. */
export const CENTURY_MS = 100 * 365 * 86_400_000;
export const EMPTY_MAP = Buffer.of(0x80);
const FIRST_SEQUENCE = Buffer.of(0);
const EMPTY = Buffer.alloc(0);
/** Two ASCII characters, not MessagePack. */
const NO_BODY = Buffer.from("{}");

export type Port = "data" | "signalling";
export type Properties = Record<string, unknown>;

/** A message of either port. Signalling has no name, sequence or body on the wire. */
export interface Parts {
  readonly command: string;
  readonly id: Buffer;
  readonly name?: Buffer;
  readonly sequence?: Buffer;
  readonly packedProperties?: Buffer;
  /** A MessagePack map. */
  readonly body?: Buffer;
}

export interface Parsed extends Required<Parts> {
  readonly properties: Properties;
}

/** The peer broke the protocol, as opposed to asking for something that was refused. */
export class Malformed extends Error {}

export function packMap(map: object): Buffer {
  return asBuffer(pack(map));
}

export function framesOf(port: Port, parts: Parts): Buffer[] {
  const { id, name = EMPTY, sequence = FIRST_SEQUENCE, body = EMPTY_MAP } = parts;
  const { packedProperties = EMPTY_MAP } = parts;
  const command = Buffer.from(parts.command);
  return port === "data"
    ? [EMPTY, name, command, id, sequence, packedProperties, isEmptyMap(body) ? NO_BODY : body]
    : [EMPTY, id, command, packedProperties];
}

/** What a reply needs, if even a malformed message has it in the right place. */
export function returnAddress(
  port: Port,
  frames: Buffer[],
): Pick<Parts, "id" | "name"> | undefined {
  const id = frames[port === "data" ? 3 : 1];
  if (frames[0]?.length !== 0 || id?.length !== ID_BYTES) return undefined;
  return port === "data" ? { id, name: frames[1] } : { id };
}

function decode(bytes: Buffer, what: string): unknown {
  try {
    return unpack(bytes, 0, bytes.length);
  } catch (cause) {
    throw new Malformed(`Cannot read the ${what}. ${messageOf(cause)}`);
  }
}

export function isSequence(bytes: Buffer): boolean {
  const type = bytes[0] ?? 0xc1;
  if (type < 0x80 || type >= 0xe0) return bytes.length === 1;
  return type >= 0xcc && type <= 0xd3 && bytes.length === 1 + 2 ** (type & 3);
}

export function parse(port: Port, frames: Buffer[]): Parsed {
  const count = port === "data" ? 7 : 4;
  if (frames.length !== count || frames[0]!.length > 0) {
    throw new Malformed(`A ${port} message is an empty frame and ${count - 1} more.`);
  }
  const [, name, command, id, sequence, packedProperties, last] = (
    port === "data"
      ? frames
      : [EMPTY, EMPTY, frames[2], frames[1], FIRST_SEQUENCE, frames[3], NO_BODY]
  ) as [Buffer, Buffer, Buffer, Buffer, Buffer, Buffer, Buffer];
  const body = last.equals(NO_BODY) ? EMPTY_MAP : last;
  if (id.length !== ID_BYTES) throw new Malformed(`An id is ${ID_BYTES} bytes.`);
  if (!isSequence(sequence)) throw new Malformed("The sequence is not a MessagePack integer.");
  if (!isPackedMap(packedProperties)) {
    throw new Malformed("The properties are not a MessagePack map.");
  }
  if (body.length > MAX_BODY_BYTES) {
    throw new Malformed(`The body is ${body.length} bytes, over the limit of ${MAX_BODY_BYTES}.`);
  }
  if (!isPackedMap(body)) throw new Malformed("The body is not a MessagePack map.");
  const properties = decode(packedProperties, "properties") as Properties;
  const text = command.toString("latin1");
  return { command: text, id, name, sequence, packedProperties, properties, body };
}

/** A copy of a property that may be bytes or text. */
export function bytesOf(value: unknown, what: string): Buffer {
  if (typeof value === "string" || value instanceof Uint8Array) return Buffer.from(value);
  throw new Malformed(`${what} must be given, as bytes or text.`);
}

export function textOf(value: unknown, what: string): string {
  const bytes = bytesOf(value, what);
  if (!isUtf8(bytes)) throw new Malformed(`${what} is not UTF-8.`);
  return bytes.toString();
}

/** The `ttl` property, which is in seconds. */
export function ttlMsOf({ ttl }: Properties, defaultSeconds: number): number {
  const seconds = typeof ttl === "bigint" ? Number(ttl) : (ttl ?? defaultSeconds);
  if (typeof seconds !== "number" || !(seconds >= 0)) {
    throw new Malformed("ttl must be a number of seconds, 0 or more.");
  }
  return seconds * 1000 >= CENTURY_MS ? Infinity : seconds * 1000;
}

/** DMB reads a message's `ttl` of 0 as "never expires". */
export function messageTtlMsOf(properties: Properties): number {
  return ttlMsOf(properties, 60) || Infinity;
}
