// The part of ZeroMQ's wire protocol, ZMTP 3.0, that a socket without keys needs.
import { connect, type OnReadOpts, Socket } from "node:net";
import type { Address } from "../util/address";
import { destinationOf } from "../util/ipc-file";
import { NO_BYTES } from "./schema";

export const GREETING_BYTES = 64;
/** A peer answers this much of a greeting with the whole of its own. */
export const OPENING_BYTES = 11;
const MECHANISM_AT = 12;
/** The flag of a frame that is not its message's last. */
export const MORE = 0x01;
const LONG = 0x02;
const COMMAND = 0x04;
const LONG_HEADER_BYTES = 9;
/** Above anything that a broker sends. */
const MAX_FRAME_BYTES = 2 ** 30;
const MIN_BUFFER_BYTES = 32 * 1024;
const EMPTY = Buffer.alloc(0);

export const GREETING = Buffer.alloc(GREETING_BYTES);
GREETING.write("\xff\0\0\0\0\0\0\0\x01\x7f\x03\0NULL", "latin1");

/** Every failure comes as the socket's error. */
export function openSocket(address: Address, onread?: OnReadOpts): Socket {
  try {
    const to = destinationOf(address);
    return to.scheme === "ipc"
      ? connect({ path: to.path, onread })
      : connect({ host: to.host, port: to.port, noDelay: true, onread });
  } catch (error) {
    return new Socket().destroy(error as Error);
  }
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

function sized(bytes: Buffer): Buffer {
  return Buffer.concat([Buffer.of(bytes.length), bytes]);
}

function commandFrame(name: string, ...data: Buffer[]): Buffer {
  const body = Buffer.concat([sized(Buffer.from(name)), ...data]);
  return frameStart(body.length, body, COMMAND);
}

/** A value's size takes four bytes, and none here is over 255. */
function property(name: string, value: string | Buffer): Buffer {
  return Buffer.concat([sized(Buffer.from(name)), Buffer.alloc(3), sized(Buffer.from(value))]);
}

/** By default a DEALER's if there is a routing id, else a ROUTER's. */
export function readyCommand(
  routingId?: string | Buffer,
  socketType = routingId === undefined ? "ROUTER" : "DEALER",
): Buffer {
  const identity = routingId === undefined ? [] : [property("Identity", routingId)];
  return commandFrame("READY", property("Socket-Type", socketType), ...identity);
}

/** The socket type that a READY's data names, if it names one. */
export function socketTypeOf(readyData: Buffer): string | undefined {
  for (let at = 0; at < readyData.length;) {
    const sizeAt = at + 1 + readyData[at]!;
    if (sizeAt + 4 > readyData.length) break;
    const name = readyData.toString("latin1", at + 1, sizeAt);
    at = sizeAt + 4 + readyData.readUInt32BE(sizeAt);
    if (name.toLowerCase() === "socket-type") return readyData.toString("latin1", sizeAt + 4, at);
  }
  return undefined;
}

/** A PING's data is two bytes of TTL, and up to 16 to echo. */
export function pongCommand(pingData: Buffer): Buffer {
  return commandFrame("PONG", pingData.subarray(2, 18));
}

export interface ZmtpListener {
  greeting(mechanism: string | undefined): void;
  command(name: string, data: Buffer): void;
  frame(body: Buffer, hasMore: boolean): void;
  /** A header gives a size over `maxFrameBytes`. The listener must end the connection. */
  oversized(): void;
}

/**
 * Cuts a byte stream into a greeting and frames. No memory is used twice, so a frame is a view that
 * its listener may keep. A socket either reads straight into `space` and calls `filled`, or gives
 * its own chunks to `push`, never both.
 */
export class ZmtpReader {
  /** The listener may change it between frames. */
  maxFrameBytes = MAX_FRAME_BYTES;
  private buffer: Buffer = Buffer.allocUnsafeSlow(MIN_BUFFER_BYTES);
  private start = 0;
  private end = 0;
  private greeted = false;
  /** For `push`: the size of the incomplete frame at `start`. */
  private awaitedBytes = 0;

  constructor(private readonly listener: ZmtpListener) {}

  /** Whether part of a frame has come. */
  get isMidFrame(): boolean {
    return this.start < this.end;
  }

  space(): Buffer {
    return this.buffer.subarray(this.end);
  }

  /** This many bytes were written into `space`. */
  filled(count: number): void {
    this.end += count;
    const needed = this.parse();
    if (this.start + needed <= this.buffer.length) return;
    // A large frame gets a buffer that ends after the next header, so a stream of them is not copied.
    this.moveToNewBuffer(Math.max(MIN_BUFFER_BYTES, needed + LONG_HEADER_BYTES));
  }

  /** For a socket that a server accepted, which Node cannot read into a given buffer. */
  push(chunk: Buffer): void {
    if (this.start === this.end) {
      this.use(chunk);
    } else {
      if (this.end + chunk.length > this.buffer.length) {
        this.moveToNewBuffer(Math.max(this.awaitedBytes, this.end - this.start) + chunk.length);
      }
      this.end += chunk.copy(this.buffer, this.end);
    }
    this.awaitedBytes = this.parse();
    // An idle connection holds no memory.
    if (this.start === this.end) this.use(EMPTY);
  }

  private use(bytes: Buffer): void {
    this.buffer = bytes;
    this.start = 0;
    this.end = bytes.length;
  }

  private moveToNewBuffer(size: number): void {
    const fresh = Buffer.allocUnsafeSlow(size);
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
      if (size > this.maxFrameBytes) {
        this.listener.oversized();
        break;
      }
      if (bodyAt + size > this.end) return bodyAt + size - at;
      const body = buffer.subarray(bodyAt, (this.start = bodyAt + size));
      if (flags & COMMAND) this.readCommand(body);
      else this.listener.frame(body, (flags & MORE) !== 0);
    }
    return LONG_HEADER_BYTES;
  }

  private readCommand(body: Buffer): void {
    const dataAt = 1 + (body[0] ?? 0);
    this.listener.command(body.toString("latin1", 1, dataAt), body.subarray(dataAt));
  }
}
