import type { Socket } from "node:net";
import { MultipartConnection, type SocketTerms } from "../transport/multipart-connection";
import { Fifo } from "../util/fifo";
import { clearInterval, setInterval } from "../util/timers";
import type { Tally } from "./tally";

/** Roughly what Node keeps for a write, besides its bytes. */
const WRITE_OVERHEAD_BYTES = 128;
/** With this much unwritten, a peer that can be waited for is given no more. */
const SLOW_BYTES = 256 * 1024;
/** A paused peer's PINGs go unread, so one that uses them is answered this often anyway. */
const PONG_MS = 100;

/** What a socket's role does with one of its peers. Neither method throws. */
export interface PeerHandler {
  message?(frames: Buffer[]): void;
  /** Messages that were read during a pause may still follow. */
  disconnected?(): void;
}

/** One connection, which can be held back in each direction. */
export class Peer {
  /** Resolves once it is disconnected, and all that it sent has been handled. */
  readonly ended: Promise<void>;
  private readonly connection: MultipartConnection;
  /** The rest of the read during which it was paused. */
  private readonly held = new Fifo<Buffer[]>();
  private handler: PeerHandler | undefined;
  private isPaused = false;
  private isDisconnected = false;
  private isClosing = false;
  private unwritten = 0;
  private pongTimer: NodeJS.Timeout | undefined;
  private caughtUp: Promise<void> | undefined;
  private endWait: (() => void) | undefined;
  private markEnded!: () => void;

  constructor(
    private readonly socket: Socket,
    terms: SocketTerms,
    private readonly tally: Tally,
    join: (peer: Peer) => PeerHandler,
  ) {
    this.ended = new Promise((resolve) => (this.markEnded = resolve));
    const listener = {
      ready: (): void => {
        tally.counts.connections++;
        this.handler = join(this);
      },
      message: (frames: Buffer[]): void => {
        tally.counts.received++;
        if (this.isPaused) this.hold(frames);
        else this.handle(frames);
      },
      closed: (violation: string | undefined): void => this.disconnected(violation),
    };
    this.connection = new MultipartConnection(socket, listener, terms);
  }

  get backlogBytes(): number {
    return this.socket.writableLength + this.unwritten * WRITE_OVERHEAD_BYTES;
  }

  send(frames: readonly Uint8Array[]): void {
    if (!this.socket.writable) return this.tally.dropped("Its peer had gone.");
    this.unwritten++;
    this.connection.send(frames, this.written);
  }

  /** If it is slow or going: a promise that resolves once it has caught up or gone. */
  room(): Promise<void> | undefined {
    const hasRoom =
      this.socket.writable && (this.backlogBytes < SLOW_BYTES || this.unwritten === 0);
    if (hasRoom || this.isDisconnected) return undefined;
    return (this.caughtUp ??= new Promise((resolve) => (this.endWait = resolve)));
  }

  /** No message is handled until `resume`. */
  pause(): void {
    this.isPaused = true;
    this.socket.pause();
    if (!this.isDisconnected) this.pongTimer ??= setInterval(() => this.connection.pong(), PONG_MS);
  }

  /** Keeps a message until `resume`. */
  hold(frames: Buffer[]): void {
    this.held.push(frames);
  }

  resume(): void {
    this.isPaused = false;
    while (!this.isPaused && this.held.length > 0) this.handle(this.held.shift()!);
    if (this.isDisconnected && this.held.length === 0) this.markEnded();
    // All that Node has buffered, since a flowing socket would give only one small write in a turn.
    if (!this.isPaused && !this.socket.destroyed) this.socket.read();
    if (this.isPaused) return;
    clearInterval(this.pongTimer);
    this.pongTimer = undefined;
    this.socket.resume();
  }

  /** Ends the connection of a peer that is at fault. */
  refuse(reason: string): void {
    this.connection.disconnect(reason);
  }

  /** Makes the peer end the connection, and reads on until it has, so that nothing is left unread. */
  end(): void {
    this.isClosing = true;
    if (this.socket.connecting) this.socket.destroy();
    else this.socket.end();
  }

  /** Ends the connection once all that was sent has been written. */
  close(): void {
    this.isClosing = true;
    if (this.unwritten === 0) this.socket.destroy();
    else this.socket.destroySoon();
  }

  /** Ends the connection now, and gives up on what is held. Says how many messages that was. */
  destroy(): number {
    this.isClosing = true;
    this.socket.destroy();
    const lost = this.held.drain().length;
    this.tally.dropped("The broker closed.", lost);
    if (this.isDisconnected) this.markEnded();
    return lost;
  }

  private handle(frames: Buffer[]): void {
    if (this.handler!.message) this.handler!.message(frames);
    else this.tally.dropped("This kind of socket takes none from its peers.");
  }

  /** Node reports no error for the write that was under way when a socket was destroyed. */
  private readonly written = (error?: Error | null): void => {
    if (error || this.socket.destroyed) this.tally.dropped("Its peer's connection ended.");
    else this.tally.counts.sent++;
    if (--this.unwritten === 0 && this.socket.writable) this.endWaitForRoom();
  };

  private endWaitForRoom(): void {
    this.endWait?.();
    this.caughtUp = this.endWait = undefined;
  }

  private disconnected(violation: string | undefined): void {
    const { connection, socket, tally } = this;
    this.isDisconnected = true;
    clearInterval(this.pongTimer);
    if (connection.isReady) tally.counts.connections--;
    if (violation) tally.refused(violation);
    else if (!connection.isReady && socket.bytesRead > 0 && !this.isClosing)
      tally.refused("it did not finish the handshake, as happens with the wrong type or with keys");
    if (connection.isMidMessage || socket.readableLength > 0) {
      tally.dropped("Its connection ended before it was read, and more may have been behind it.");
    }
    this.handler?.disconnected?.();
    this.endWaitForRoom();
    if (this.held.length === 0) this.markEnded();
  }
}
