import type { Socket } from "node:net";
import { MultipartConnection } from "../../transport/multipart-connection";
import { framesOf, type Parts, type Port } from "../wire/protocol";
import { SERVER_TERMS } from "../wire/socket-terms";

/** With this much unwritten, a peer is slow, and gets no deliveries until it has caught up. */
const SLOW_BYTES = 256 * 1024;
/** Replies cannot be held back, so a slow peer that runs up this many is cut off. */
const MAX_REPLY_BYTES = 4 * 1024 * 1024;
/** With this much of a peer's input in hand, no more is read. */
const MAX_WORK_BYTES = 256 * 1024;

export interface PeerListener {
  /** Never rejects. */
  message(peer: Peer, frames: Buffer[]): Promise<void>;
  slow(peer: Peer): void;
  closed(peer: Peer, violation: string | undefined): void;
}

function sizeOf(frames: Buffer[]): number {
  return frames.reduce((sum, frame) => sum + frame.length + 2, 0);
}

/** One client's connection to one port, with a bound on what waits in each direction. */
export class Peer {
  /** Set while it is slow. Resolves when it has caught up or gone. */
  caughtUp: Promise<void> | undefined;
  private readonly connection: MultipartConnection;
  private endWait: (() => void) | undefined;
  private replyBytes = 0;
  private workBytes = 0;
  private violation: string | undefined;

  constructor(
    readonly port: Port,
    private readonly socket: Socket,
    private readonly listener: PeerListener,
  ) {
    this.connection = new MultipartConnection(
      socket,
      {
        message: (frames) => void this.work(frames),
        closed: (violation) => {
          listener.closed(this, violation ?? this.violation);
          this.drained();
        },
      },
      SERVER_TERMS,
    );
    socket.on("drain", () => this.drained());
  }

  get isOpen(): boolean {
    return this.socket.writable && this.connection.isReady;
  }

  deliver(parts: Parts): void {
    this.write(framesOf(this.port, parts));
  }

  reply(parts: Parts): void {
    if (!this.isOpen) return;
    const frames = framesOf(this.port, parts);
    if (this.caughtUp) this.replyBytes += sizeOf(frames);
    if (this.replyBytes <= MAX_REPLY_BYTES) return this.write(frames);
    this.violation = `it left over ${MAX_REPLY_BYTES} bytes of replies unread`;
    this.close();
  }

  close(): void {
    this.socket.uncork();
    this.socket.destroy();
  }

  private write(frames: Buffer[]): void {
    this.connection.send(frames);
    if (this.caughtUp || this.socket.writableLength < SLOW_BYTES) return;
    // Only what the system will not take counts.
    this.socket.uncork();
    if (this.socket.writableLength < SLOW_BYTES) return;
    this.caughtUp = new Promise((resolve) => (this.endWait = resolve));
    this.listener.slow(this);
  }

  private drained(): void {
    this.endWait?.();
    this.caughtUp = this.endWait = undefined;
    this.replyBytes = 0;
  }

  private async work(frames: Buffer[]): Promise<void> {
    const size = sizeOf(frames);
    this.workBytes += size;
    if (this.workBytes > MAX_WORK_BYTES) this.socket.pause();
    await this.listener.message(this, frames);
    this.workBytes -= size;
    if (this.workBytes === 0) this.socket.resume();
  }
}
