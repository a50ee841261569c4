// ZMTP 3.0 with multipart messages, over Node's own sockets. Unlike zeromq.js, these say at once
// when a peer has gone or has room again, and cannot abort the process.
import type { Socket } from "node:net";
import { frameStart, GREETING, GREETING_BYTES, mechanismOf } from "../wire/zmtp";

const MORE = 0x01;
const LONG = 0x02;
const COMMAND = 0x04;
const MAX_FRAMES = 64;
/** Well above a legal message, so that one with an oversized body can still be answered. */
const MAX_MESSAGE_BYTES = 4 * 1024 * 1024;
const HANDSHAKE_MS = 30_000;
const KEEPALIVE_MS = 10_000;

export interface ConnectionListener {
  ready?(): void;
  /** The frames are views of a read buffer: copy what is kept. */
  message(frames: Buffer[]): void;
  /** With a reason if the peer broke the protocol. */
  closed(violation: string | undefined): void;
}

function commandFrame(name: string, data: Buffer): Buffer {
  const body = Buffer.concat([Buffer.of(name.length), Buffer.from(name), data]);
  return frameStart(body.length, body, COMMAND);
}

function property(name: string, value: Buffer): Buffer {
  const size = Buffer.of(0, 0, 0, value.length);
  return Buffer.concat([Buffer.of(name.length), Buffer.from(name), size, value]);
}

export class Connection {
  isReady = false;
  private chunks: Buffer[] = [];
  private held = 0;
  private needed = GREETING_BYTES;
  private greeted = false;
  private frames: Buffer[] = [];
  private messageBytes = 0;
  private violation: string | undefined;
  private readonly handshake: NodeJS.Timeout;

  /** A DEALER if it has a routing id, else a ROUTER. */
  constructor(
    readonly socket: Socket,
    private readonly listener: ConnectionListener,
    private readonly routingId?: Buffer,
  ) {
    this.handshake = setTimeout(() => socket.destroy(), HANDSHAKE_MS);
    socket
      .setNoDelay(true)
      .setKeepAlive(true, KEEPALIVE_MS)
      .on("data", (chunk) => this.read(chunk))
      .on("error", () => {})
      .on("close", () => {
        clearTimeout(this.handshake);
        listener.closed(this.violation);
      })
      .write(GREETING);
  }

  /** Never blocks. What is sent in one tick leaves in one write. */
  send(frames: readonly Uint8Array[], written?: (error?: Error | null) => void): void {
    const { socket } = this;
    if (!socket.writableCorked) {
      socket.cork();
      process.nextTick(() => socket.uncork());
    }
    const last = frames.at(-1)!;
    const head = frames.slice(0, -1).map((frame) => frameStart(frame.length, frame, MORE));
    socket.write(Buffer.concat([...head, frameStart(last.length)]));
    socket.write(last, written);
  }

  private read(chunk: Buffer): void {
    this.chunks.push(chunk);
    this.held += chunk.length;
    if (this.held < this.needed) return;
    let rest = this.chunks.length === 1 ? chunk : Buffer.concat(this.chunks);
    while (!this.socket.destroyed && rest.length >= this.needed) {
      const used = this.greeted ? this.readFrame(rest) : this.readGreeting(rest);
      if (used > 0) this.needed = 2;
      rest = rest.subarray(used);
    }
    this.chunks = rest.length > 0 ? [rest] : [];
    this.held = rest.length;
  }

  private readGreeting(bytes: Buffer): number {
    if (mechanismOf(bytes) !== "NULL") return this.hangUp("it does not speak ZMTP 3 without keys");
    this.greeted = true;
    const { routingId } = this;
    const properties = [property("Socket-Type", Buffer.from(routingId ? "DEALER" : "ROUTER"))];
    if (routingId) properties.push(property("Identity", routingId));
    this.socket.write(commandFrame("READY", Buffer.concat(properties)));
    return GREETING_BYTES;
  }

  /** Returns the bytes used, or 0 after raising `needed`. */
  private readFrame(bytes: Buffer): number {
    const flags = bytes[0]!;
    const bodyAt = (this.needed = flags & LONG ? 9 : 2);
    if (bytes.length < bodyAt) return 0;
    const size = flags & LONG ? Number(bytes.readBigUInt64BE(1)) : bytes[1]!;
    if (this.messageBytes + size > MAX_MESSAGE_BYTES || this.frames.length === MAX_FRAMES) {
      return this.hangUp(`a message is over ${MAX_MESSAGE_BYTES} bytes or ${MAX_FRAMES} frames`);
    }
    const end = (this.needed = bodyAt + size);
    if (bytes.length < end) return 0;
    const body = bytes.subarray(bodyAt, end);
    if (flags & COMMAND) {
      this.obey(body);
    } else if (!this.isReady) {
      this.hangUp("a message came before the handshake");
    } else {
      this.frames.push(body);
      this.messageBytes += size;
      if (!(flags & MORE)) {
        this.messageBytes = 0;
        this.listener.message(this.frames.splice(0));
      }
    }
    return end;
  }

  private obey(command: Buffer): void {
    const name = command.toString("latin1", 1, 1 + (command[0] ?? 0));
    if (name === "READY" && !this.isReady) {
      this.isReady = true;
      clearTimeout(this.handshake);
      this.listener.ready?.();
    } else if (name === "PING" && !this.socket.writableNeedDrain) {
      // After the name come two bytes of TTL, and up to 16 to echo.
      this.socket.write(commandFrame("PONG", command.subarray(7, 23)));
    }
  }

  private hangUp(violation: string): number {
    this.violation = violation;
    this.socket.destroy();
    return 0;
  }
}
