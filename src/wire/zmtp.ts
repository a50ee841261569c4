// The part of ZeroMQ's wire protocol, ZMTP 3.0, that a DEALER without keys needs.
import { connect, type OnReadOpts, type Socket } from "node:net";
import type { Address } from "../util/address";
import { NO_BYTES } from "./schema";

export const GREETING_BYTES = 64;
/** A peer answers this much of a greeting with the whole of its own. */
export const OPENING_BYTES = 11;
const MECHANISM_AT = 12;
const LONG = 0x02;
const COMMAND = 0x04;
const LONG_HEADER_BYTES = 9;
/** Above anything that a broker sends. */
const MAX_FRAME_BYTES = 2 ** 30;
const MIN_BUFFER_BYTES = 32 * 1024;

export const GREETING = Buffer.alloc(GREETING_BYTES);
GREETING.write("\xff\0\0\0\0\0\0\0\x01\x7f\x03\0NULL", "latin1");

export function openSocket(address: Address, onread?: OnReadOpts): Socket {
  return address.scheme === "ipc"
    ? connect({ path: address.path, onread })
    : connect({ host: address.host, port: address.port, noDelay: true, onread });
}

/** "NULL" or "CURVE" from a broker; undefined if this is no ZMTP greeting. */
export function mechanismOf(greeting: Buffer): string | undefined {
  if (greeting[0] !== 0xff || greeting[9] !== 0x7f) return undefined;
  return greeting.toString("latin1", MECHANISM_AT, MECHANISM_AT + 20).replaceAll("\0", "");
}

/** The header of a frame of this size, followed by as much of its body as is given. */
export function frameStart(size: number, body: Uint8Array = NO_BYTES, flags = 0): Buffer {
  const headerBytes = size <= 0xff ? 2 : LONG_HEADER_BYTES;
  const start = Buffer.allocUnsafe(headerBytes + body.length);
  if (size <= 0xff) {
    start[0] = flags;
    start[1] = size;
  } else {
    start[0] = flags | LONG;
    start.writeUInt32BE(0, 1);
    start.writeUInt32BE(size, 5);
  }
  start.set(body, headerBytes);
  return start;
}

export function readyCommand(routingId: string): Buffer {
  const sized = (text: string): string => String.fromCharCode(text.length) + text;
  const property = (name: string, value: string): string => `${sized(name)}\0\0\0${sized(value)}`;
  const body = sized("READY") + property("Socket-Type", "DEALER") + property("Identity", routingId);
  return frameStart(body.length, Buffer.from(body, "latin1"), COMMAND);
}

export interface ZmtpListener {
  greeting(mechanism: string | undefined): void;
  command(name: string): void;
  message(body: Buffer): void;
  oversized(): void;
}

/**
 * Cuts a byte stream into a greeting and frames. The socket reads straight into `space`, which is
 * never used twice, so a frame is a view that its listener may keep.
 */
export class ZmtpReader {
  private buffer = Buffer.allocUnsafeSlow(MIN_BUFFER_BYTES);
  private start = 0;
  private end = 0;
  private greeted = false;

  constructor(private readonly listener: ZmtpListener) {}

  space(): Buffer {
    return this.buffer.subarray(this.end);
  }

  /** This many bytes were written into `space`. */
  filled(count: number): void {
    this.end += count;
    const needed = this.parse();
    if (this.start + needed <= this.buffer.length) return;
    // A large frame gets a buffer that ends after the next header, so a stream of them is not copied.
    const fresh = Buffer.allocUnsafeSlow(Math.max(MIN_BUFFER_BYTES, needed + LONG_HEADER_BYTES));
    this.end = this.buffer.copy(fresh, 0, this.start, this.end);
    this.start = 0;
    this.buffer = fresh;
  }

  /** Passes on all that is whole, and returns the size of what comes next, as far as it is known. */
  private parse(): number {
    const { buffer } = this;
    if (!this.greeted) {
      if (this.end < GREETING_BYTES) return GREETING_BYTES;
      this.greeted = true;
      this.start = GREETING_BYTES;
      this.listener.greeting(mechanismOf(buffer));
    }
    while (this.start < this.end) {
      const at = this.start;
      const flags = buffer[at]!;
      const bodyAt = at + (flags & LONG ? LONG_HEADER_BYTES : 2);
      if (bodyAt > this.end) break;
      const size =
        flags & LONG
          ? buffer.readUInt32BE(at + 1) * 2 ** 32 + buffer.readUInt32BE(at + 5)
          : buffer[at + 1]!;
      if (size > MAX_FRAME_BYTES) {
        this.listener.oversized();
        break;
      }
      if (bodyAt + size > this.end) return bodyAt + size - at;
      const body = buffer.subarray(bodyAt, (this.start = bodyAt + size));
      if (flags & COMMAND) this.listener.command(body.toString("latin1", 1, 1 + (body[0] ?? 0)));
      else this.listener.message(body);
    }
    return LONG_HEADER_BYTES;
  }
}
