// ZMTP 3.0 with multipart messages, over Node's own sockets. Unlike zeromq.js, these say at once
// when a peer has gone or has room again, and cannot abort the process.
import type { Socket } from "node:net";
import { startTimeout } from "../util/deadline";
import { quote } from "../util/names";
import { nextTick } from "../util/timers";
import * as zmtp from "../wire/zmtp";

/** Up to this size, copying a frame costs less than a write of its own. */
const MAX_COPIED_BYTES = 1024;
const HANDSHAKE_MS = 30_000;
const KEEPALIVE_MS = 10_000;
/** ZMTP 3.1 has commands for what 3.0 sends as a message that starts with this byte. */
const SUBSCRIPTION_BYTES = new Map([
  ["CANCEL", Uint8Array.of(0)],
  ["SUBSCRIBE", Uint8Array.of(1)],
]);

/** What this end of a connection is, and what it accepts. */
export interface SocketTerms {
  type: string;
  routingId?: Buffer;
  /** Default: any. */
  peerTypes?: readonly string[];
  maxMessageBytes: number;
  maxFrames: number;
}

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
  private lastPong: Buffer | undefined;
  private violation: string | undefined;
  private readonly cancelHandshakeTimeout: () => void;

  constructor(
    readonly socket: Socket,
    private readonly listener: MultipartListener,
    private readonly terms: SocketTerms,
  ) {
    this.reader.maxFrameBytes = terms.maxMessageBytes;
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

  /** Whether part of a message has come. */
  get isMidMessage(): boolean {
    return this.isReady && (this.frames.length > 0 || this.reader.isMidFrame);
  }

  /** Never blocks. What is sent in one tick goes out in one write. */
  send(frames: readonly Uint8Array[], written?: (error?: Error | null) => void): void {
    const { socket } = this;
    if (!socket.writableCorked) {
      socket.cork();
      nextTick(() => socket.uncork());
    }
    const last = frames.at(-1)!;
    if (frames.length === 1 && last.length <= MAX_COPIED_BYTES) {
      return void socket.write(zmtp.frameStart(last.length, last), written);
    }
    const head = frames
      .slice(0, -1)
      .map((frame) => zmtp.frameStart(frame.length, frame, zmtp.MORE));
    socket.write(Buffer.concat([...head, zmtp.frameStart(last.length)]));
    socket.write(last, written);
  }

  /** Answers the peer's last PING, if it has sent one. */
  pong(): void {
    const { socket, lastPong } = this;
    if (lastPong && socket.writable && !socket.writableNeedDrain) socket.write(lastPong);
  }

  greeting(mechanism: string | undefined): void {
    if (mechanism !== "NULL") return this.disconnect("it does not speak ZMTP 3 without keys");
    this.socket.write(zmtp.readyCommand(this.terms.routingId, this.terms.type));
  }

  command(name: string, data: Buffer): void {
    if (this.socket.destroyed) return;
    if (name === "READY" && !this.isReady) {
      const { peerTypes } = this.terms;
      const type = zmtp.socketTypeOf(data) ?? "";
      if (peerTypes && !peerTypes.includes(type)) {
        return this.disconnect(`its type is ${quote(type)}, not ${peerTypes.join(" or ")}`);
      }
      this.isReady = true;
      this.cancelHandshakeTimeout();
      this.listener.ready?.();
    } else if (name === "PING") {
      this.lastPong = zmtp.pongCommand(data);
      this.pong();
    } else if (this.terms.type === "PUB" && SUBSCRIPTION_BYTES.has(name)) {
      this.frame(Buffer.concat([SUBSCRIPTION_BYTES.get(name)!, data]), false);
    }
  }

  frame(body: Buffer, hasMore: boolean): void {
    if (this.socket.destroyed) return;
    if (!this.isReady) return this.disconnect("a message came before the handshake");
    const { frames, reader, terms } = this;
    if (!hasMore && frames.length === 0) return this.listener.message([body]);
    frames.push(body);
    if (hasMore) {
      // After the last frame allowed, even an empty one is too much.
      reader.maxFrameBytes =
        frames.length === terms.maxFrames ? -1 : reader.maxFrameBytes - body.length;
    } else {
      reader.maxFrameBytes = terms.maxMessageBytes;
      this.listener.message(frames.splice(0));
    }
  }

  oversized(): void {
    const { maxMessageBytes, maxFrames } = this.terms;
    this.disconnect(`a message is over ${maxMessageBytes} bytes or ${maxFrames} frames`);
  }

  disconnect(violation: string): void {
    if (this.socket.destroyed) return;
    this.violation = violation;
    this.socket.destroy();
  }
}
