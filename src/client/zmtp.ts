// The part of ZeroMQ's wire protocol, ZMTP 3.0, that a DEALER without keys needs.
import { connect, type Socket } from "node:net";
import type { Address } from "../address";

export const GREETING_BYTES = 64;
/** A peer answers this much of a greeting with the whole of its own. */
export const OPENING_BYTES = 11;
const MECHANISM_AT = 12;
const LONG = 0x02;
const COMMAND = 0x04;
const LONG_HEADER_BYTES = 9;
/** Above anything that a broker sends. */
const MAX_FRAME_BYTES = 2 ** 30;

export const GREETING = Buffer.alloc(GREETING_BYTES);
GREETING.write("\xff\0\0\0\0\0\0\0\x01\x7f\x03\0NULL", "latin1");

export function openSocket(address: Address): Socket {
  return address.scheme === "ipc"
    ? connect({ path: address.path })
    : connect({ host: address.host, port: address.port, noDelay: true });
}

/** "NULL" or "CURVE" from a broker; undefined if this is no ZMTP greeting. */
export function mechanismOf(greeting: Buffer): string | undefined {
  if (greeting[0] !== 0xff || greeting[9] !== 0x7f) return undefined;
  return greeting.toString("latin1", MECHANISM_AT, MECHANISM_AT + 20).replaceAll("\0", "");
}

export function frameHeader(size: number, flags = 0): Buffer {
  if (size <= 0xff) return Buffer.from([flags, size]);
  const header = Buffer.allocUnsafe(LONG_HEADER_BYTES).fill(0);
  header[0] = flags | LONG;
  header.writeUInt32BE(size, 5);
  return header;
}

export function readyCommand(routingId: string): Buffer {
  const sized = (text: string): string => String.fromCharCode(text.length) + text;
  const property = (name: string, value: string): string => `${sized(name)}\0\0\0${sized(value)}`;
  const body = sized("READY") + property("Socket-Type", "DEALER") + property("Identity", routingId);
  return Buffer.concat([frameHeader(body.length, COMMAND), Buffer.from(body, "latin1")]);
}

export interface ZmtpListener {
  greeting(mechanism: string | undefined): void;
  command(name: string): void;
  message(body: Buffer): void;
  oversized(): void;
}

/** Cuts a byte stream into a greeting and frames. It copies only what spans several chunks. */
export class ZmtpReader {
  private chunks: Buffer[] = [];
  private held = 0;
  private needed = GREETING_BYTES;
  private greeted = false;

  constructor(private readonly listener: ZmtpListener) {}

  push(chunk: Buffer): void {
    while (chunk.length > 0) {
      if (this.held === 0) {
        chunk = chunk.subarray(this.parse(chunk));
        if (chunk.length === 0) return;
      }
      const part = chunk.subarray(0, this.needed - this.held);
      chunk = chunk.subarray(part.length);
      this.chunks.push(part);
      this.held += part.length;
      if (this.held < this.needed) return;
      const joined = Buffer.concat(this.chunks, this.held);
      this.held -= this.parse(joined);
      this.chunks = this.held > 0 ? [joined] : [];
    }
  }

  /** Returns the bytes that it used, and notes how many the next step needs. */
  private parse(bytes: Buffer): number {
    let at = 0;
    if (!this.greeted) {
      if (bytes.length < GREETING_BYTES) return 0;
      this.greeted = true;
      this.listener.greeting(mechanismOf(bytes));
      at = GREETING_BYTES;
    }
    for (;;) {
      const flags = bytes[at] ?? 0;
      this.needed = flags & LONG ? LONG_HEADER_BYTES : 2;
      const start = at + this.needed;
      if (start > bytes.length) return at;
      const size = flags & LONG ? Number(bytes.readBigUInt64BE(at + 1)) : bytes[at + 1]!;
      this.needed += size;
      if (size > MAX_FRAME_BYTES) this.listener.oversized();
      if (start + size > bytes.length) return at;
      const body = bytes.subarray(start, (at = start + size));
      if (flags & COMMAND) this.listener.command(body.toString("latin1", 1, 1 + (body[0] ?? 0)));
      else this.listener.message(body);
    }
  }
}
