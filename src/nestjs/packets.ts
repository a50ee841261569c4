// A packet travels as itself if JSON would not change it, else as JSON text or a serializer's bytes.
// With headers, the text or bytes are in `{ payload, headers }`.
import { NatsRecord, type ReadPacket, type Serializer } from "@nestjs/microservices";
import type { HeadraceHeaders } from "./context";
import { isPlainJson } from "./plain-json";

type Payload = string | Uint8Array;
type HeaderList = [string, string[]][];
type WithHeaders = { payload: Payload; headers: HeaderList };
export type Serialized = Payload | WithHeaders;
export type Body = Serialized | object;
/** A request to a wildcard's responder, whose name does not say what it was sent as. */
export type RoutedBody = [route: string, body: Body];

/** What a serializer for NATS returns. */
interface NatsMessage {
  data?: unknown;
  headers?: unknown;
}

function withHeaders(payload: Payload, headers: unknown): Serialized {
  if (typeof headers !== "object" || headers === null) return payload;
  const entries =
    Symbol.iterator in headers
      ? Array.from(headers as Iterable<[string, unknown]>)
      : Object.entries(headers);
  return { payload, headers: entries.map(([key, value]) => [key, [value].flat().map(String)]) };
}

export function encode(packet: object, serializer: Serializer | undefined): Body {
  return !serializer && isPlainJson(packet) ? packet : serialize(packet, serializer);
}

export function serialize(packet: object, serializer: Serializer | undefined): Serialized {
  if (!serializer) {
    const record: unknown = (packet as ReadPacket).data;
    if (!(record instanceof NatsRecord)) return JSON.stringify(packet);
    return withHeaders(JSON.stringify({ ...packet, data: record.data as unknown }), record.headers);
  }
  const output = serializer.serialize(packet) as NatsMessage | undefined;
  if (output instanceof Uint8Array) return output;
  if (output?.data instanceof Uint8Array && !("pattern" in output)) {
    return withHeaders(output.data, output.headers);
  }
  return JSON.stringify(output) ?? "null";
}

function hasHeaders(body: unknown): body is WithHeaders {
  return typeof body === "object" && body !== null && "payload" in body && "headers" in body;
}

export const payloadOf = (body: Serialized): Payload => (hasHeaders(body) ? body.payload : body);

/** What a deserializer is given. Only a custom one can read bytes, so Nest's own gets their JSON. */
export function decode(body: unknown, keepsBytes: boolean): unknown {
  const payload = payloadOf(body as Serialized);
  const text =
    !keepsBytes && payload instanceof Uint8Array ? Buffer.from(payload).toString() : payload;
  if (typeof text !== "string") return payload;
  try {
    return JSON.parse(text);
  } catch {
    return payload;
  }
}

export function headersOf(body: unknown): HeadraceHeaders | undefined {
  if (!hasHeaders(body)) return undefined;
  const headers = new Map(body.headers);
  return {
    get: (key) => headers.get(key)?.[0] ?? "",
    has: (key) => headers.has(key),
    keys: () => [...headers.keys()],
    values: (key) => headers.get(key) ?? [],
    [Symbol.iterator]: () => headers.entries(),
  };
}
