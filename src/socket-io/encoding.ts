import { isAnyArrayBuffer, isDate } from "node:util/types";
import {
  type ClusterMessage,
  type ClusterResponse,
  MessageType,
  type Room,
} from "socket.io-adapter";
import { HeadraceError, messageOf } from "../api/errors";

/** Says that no answer will come: because of the `problem`, or else for want of the namespace. */
export interface NoAnswer {
  uid: string;
  type: "excuse";
  data: { requestId: string; problem?: string };
}

export type Answer = ClusterResponse | NoAnswer;
export type ServerMessage = ClusterMessage | Answer;
type Attachment = Uint8Array | Date;
type Path = (string | number)[];
type Holder = Record<string | number, unknown>;

/**
 * A message's body. Its data is JSON, because that is what Socket.IO makes of an emit: it decides
 * the fate of `undefined`, `toJSON` and class instances alike for local and remote clients. Bytes
 * and dates travel beside the text, which lists the places that they go back to. A plain
 * broadcast repeats its rooms apart, so that a server with nobody in them need not parse the rest.
 */
export type EncodedMessage = [
  sender: string,
  rooms: string,
  json: string,
  ...attachments: Attachment[],
];

function attachmentOf(value: object): Attachment | undefined {
  if (ArrayBuffer.isView(value)) {
    return new Uint8Array(value.buffer, value.byteOffset, value.byteLength);
  }
  if (Array.isArray(value) || value.constructor === Object) return undefined;
  if (isDate(value)) return isOrdinary(value) ? new Date(value.getTime()) : undefined;
  return isAnyArrayBuffer(value) ? new Uint8Array(value) : undefined;
}

/** Whether JSON makes the usual text of it. Another realm's Date, as under Jest, has methods of its own. */
function isOrdinary(date: Date): boolean {
  if (Number.isNaN(date.getTime())) return false;
  if (date.toJSON === Date.prototype.toJSON) return true;
  return JSON.stringify(date) === `"${Date.prototype.toISOString.call(date)}"`;
}

class Attachments {
  readonly values: Attachment[] = [];
  readonly paths: Path[] = [];
  private readonly path: Path = [];

  /** Returns the value with `null` for each attachment. Only what holds one is copied. */
  detach(value: unknown, converted = false): unknown {
    if (typeof value !== "object" || value === null) return value;
    const attachment = attachmentOf(value);
    if (attachment) {
      this.values.push(attachment);
      this.paths.push([...this.path]);
      return null;
    }
    const { toJSON } = value as Holder;
    if (typeof toJSON === "function" && !converted) {
      const plain: unknown = toJSON.call(value, String(this.path.at(-1)));
      const detached = this.detach(plain, true);
      return Object.is(detached, plain) ? value : detached;
    }
    let copy: Holder | undefined;
    for (const key of Array.isArray(value) ? value.keys() : Object.keys(value)) {
      const item = (value as Holder)[key];
      if (typeof item !== "object" || item === null) continue;
      this.path.push(key);
      const detached = this.detach(item);
      this.path.pop();
      if (detached === item) continue;
      copy ??= (Array.isArray(value) ? [...(value as unknown[])] : { ...value }) as Holder;
      copy[key] = detached;
    }
    if (copy && typeof toJSON === "function") delete copy.toJSON;
    return copy ?? value;
  }
}

export function encodeMessage(message: ServerMessage): EncodedMessage {
  try {
    const attachments = new Attachments();
    const data = attachments.detach("data" in message ? message.data : null);
    const json = JSON.stringify([message.type, data, attachments.paths]);
    const isPlain = message.type === MessageType.BROADCAST && message.data.requestId === undefined;
    const rooms = isPlain ? message.data.opts.rooms : [];
    return [
      message.uid,
      rooms.length > 0 ? JSON.stringify(rooms) : "",
      json,
      ...attachments.values,
    ];
  } catch (cause) {
    const text = `Cannot encode a message for the other servers: ${messageOf(cause)}`;
    throw new HeadraceError("INVALID_BODY", text, { cause });
  }
}

function attach(data: Holder, path: Path, attachment: Attachment): void {
  let holder = data;
  for (const [depth, key] of path.entries()) {
    // An inherited key would lead to a prototype.
    if (!Object.hasOwn(holder, key)) throw new Error("an attachment has no place");
    if (depth < path.length - 1) holder = holder[key] as Holder;
    // A copy, since the original pins the whole frame that brought it.
    else holder[key] = isDate(attachment) ? attachment : Buffer.from(attachment);
  }
}

function foreignMessageError(cause: unknown): HeadraceError {
  const message = `Skipped a message that no Socket.IO adapter wrote: ${messageOf(cause)}`;
  return new HeadraceError("INVALID_BODY", message, { cause });
}

/** Whether a server with these occupied rooms has any use for it. */
export function concerns(encoded: EncodedMessage, occupied: ReadonlyMap<Room, unknown>): boolean {
  if (encoded[1] === "") return true;
  try {
    return (JSON.parse(encoded[1]) as Room[]).some((room) => occupied.has(room));
  } catch (cause) {
    throw foreignMessageError(cause);
  }
}

export function decodeMessage(encoded: EncodedMessage, nsp: string): ServerMessage {
  try {
    const [type, data, paths] = JSON.parse(encoded[2]) as [number, Holder, Path[]];
    paths.forEach((path, index) => attach(data, path, encoded[index + 3] as Attachment));
    return { uid: encoded[0], nsp, type, data } as ServerMessage;
  } catch (cause) {
    throw foreignMessageError(cause);
  }
}
