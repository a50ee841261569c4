// ZMTP 3.0 with multipart messages, over Node's own sockets. Unlike zeromq.js, these say at once
// when a peer has gone or has room again, and cannot abort the process.
import type { Socket } from "node:net";
import { startTimeout } from "../../util/deadline";
import { nextTick } from "../../util/timers";
import * as zmtp from "../../wire/zmtp";

const MAX_FRAMES = 64;
/** Well above a legal message, so that one with an oversized body can still be answered. */
const MAX_MESSAGE_BYTES = 4 * 1024 * 1024;
const HANDSHAKE_MS = 30_000;
const KEEPALIVE_MS = 10_000;

interface MultipartListener {
  ready?(): void;
  /** The frames are views of a read buffer: copy what is kept. */
  message(frames: Buffer[]): void;
  /** With a reason if the peer broke the protocol. */
  closed(violation: string | undefined): void;
}

export class MultipartConnection implements zmtp.ZmtpListener {
  isReady = false;
  private readonly reader = new zmtp.ZmtpReader(this);
  private readonly frames: Buffer[] = [];
  private violation: string | undefined;
  private readonly cancelHandshakeTimeout: () => void;

  /** A DEALER if it has a routing id, else a ROUTER. */
  constructor(
    readonly socket: Socket,
    private readonly listener: MultipartListener,
    private readonly routingId?: Buffer,
  ) {
    this.reader.maxFrameBytes = MAX_MESSAGE_BYTES;
    this.cancelHandshakeTimeout = startTimeout(HANDSHAKE_MS, () => socket.destroy());
    socket
      .setNoDelay(true)
      .setKeepAlive(true, KEEPALIVE_MS)
      .on("data", (chunk) => this.reader.push(chunk))
      .on("error", () => {})
      .on("close", () => {
        this.cancelHandshakeTimeout();
        listener.closed(this.violation);
      })
      .write(zmtp.GREETING);
  }

  /** Never blocks. What is sent in one tick goes out in one write. */
  send(frames: readonly Uint8Array[], written?: (error?: Error | null) => void): void {
    const { socket } = this;
    if (!socket.writableCorked) {
      socket.cork();
      nextTick(() => socket.uncork());
    }
    const last = frames.at(-1)!;
    const head = frames
      .slice(0, -1)
      .map((frame) => zmtp.frameStart(frame.length, frame, zmtp.MORE));
    socket.write(Buffer.concat([...head, zmtp.frameStart(last.length)]));
    socket.write(last, written);
  }

  greeting(mechanism: string | undefined): void {
    if (mechanism !== "NULL") return this.disconnect("it does not speak ZMTP 3 without keys");
    this.socket.write(zmtp.readyCommand(this.routingId));
  }

  command(name: string, data: Buffer): void {
    if (this.socket.destroyed) return;
    if (name === "READY" && !this.isReady) {
      this.isReady = true;
      this.cancelHandshakeTimeout();
      this.listener.ready?.();
    } else if (name === "PING" && !this.socket.writableNeedDrain) {
      this.socket.write(zmtp.pongCommand(data));
    }
  }

  frame(body: Buffer, hasMore: boolean): void {
    if (this.socket.destroyed) return;
    if (!this.isReady) return this.disconnect("a message came before the handshake");
    const { frames, reader } = this;
    frames.push(body);
    if (hasMore) {
      // After the last frame allowed, even an empty one is too much.
      reader.maxFrameBytes = frames.length === MAX_FRAMES ? -1 : reader.maxFrameBytes - body.length;
    } else {
      reader.maxFrameBytes = MAX_MESSAGE_BYTES;
      this.listener.message(frames.splice(0));
    }
  }

  oversized(): void {
    this.disconnect(`a message is over ${MAX_MESSAGE_BYTES} bytes or ${MAX_FRAMES} frames`);
  }

  private disconnect(violation: string): void {
    if (this.socket.destroyed) return;
    this.violation = violation;
    this.socket.destroy();
  }
}
