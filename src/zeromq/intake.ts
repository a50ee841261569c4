import { type ErrorCode, HeadraceError, messageOf } from "../api/errors";
import { Fifo } from "../util/fifo";
import { clearTimeout, setTimeout } from "../util/timers";
import { toBody } from "./bodies";
import type { Peer, PeerHandler } from "./peer";
import type { Role, RoleContext } from "./role";

/** Subscribes to the empty prefix. */
const SUBSCRIBE_TO_ALL = [Uint8Array.of(1)];
const MAX_WINDOW_BYTES = 1024 * 1024;
/** Roughly what a send holds until it is confirmed, besides its body. */
const SEND_OVERHEAD_BYTES = 128;
const RETRY_MS = 100;
/** The message was not queued, and may be later. */
const TEMPORARY: ErrorCode[] = ["BROKER_FULL", "EXPIRED", "TIMEOUT", "UNREACHABLE"];
const WAIT = { wait: true };

/** `pull` and `sub`: sends each message on, and stops reading while the broker is behind or has no room. */
export class Intake implements Role {
  readonly readsToEnd = true;
  /** In the order of their turns. A peer is paused only when it sends, so that none loses its turn. */
  private readonly paused = new Set<Peer>();
  private readonly isGroup: boolean;
  private readonly windowBytes: number;
  private unconfirmedBytes = 0;
  /** Bodies to send again. A PUSH cannot be told of a refusal, and can only be made to wait. */
  private readonly refused = new Fifo<unknown>();
  private retryTimer: NodeJS.Timeout | undefined;
  private isFull = false;
  private isAbandoned = false;
  private onIdle: (() => void) | undefined;

  constructor(private readonly context: RoleContext) {
    this.isGroup = context.options.socket === "sub";
    // With one message of the largest size on top, it still fits in the outbox.
    this.windowBytes = Math.min(MAX_WINDOW_BYTES, context.maxOutboxBytes / 8);
  }

  join(peer: Peer): PeerHandler {
    if (this.isGroup) peer.send(SUBSCRIBE_TO_ALL);
    return {
      message: (frames) => {
        if (this.isFull) peer.hold(frames);
        else this.take(frames);
        if (!this.isFull) return;
        peer.pause();
        this.paused.add(peer);
      },
    };
  }

  async finish(): Promise<void> {
    if (!this.isIdle) await new Promise<void>((resolve) => (this.onIdle = resolve));
  }

  abandon(): number {
    this.isAbandoned = true;
    clearTimeout(this.retryTimer);
    const lost = this.refused.drain().length;
    this.context.tally.dropped("The broker closed before it had room.", lost);
    return lost;
  }

  private get isIdle(): boolean {
    return this.unconfirmedBytes === 0 && this.refused.length === 0;
  }

  private take(frames: Buffer[]): void {
    let body: unknown;
    try {
      body = toBody(frames, this.context.options.json === true);
    } catch (error) {
      return this.context.tally.dropped(messageOf(error));
    }
    let size = SEND_OVERHEAD_BYTES;
    for (const frame of frames) size += frame.length + 1;
    this.unconfirmedBytes += size;
    this.send(body).then(
      () => this.answered(size),
      (error: unknown) => {
        if (this.mayRetry(error)) this.refused.push(body);
        else this.context.tally.dropped(messageOf(error));
        this.answered(size);
      },
    );
    if (this.unconfirmedBytes >= this.windowBytes) this.isFull = true;
  }

  private send(body: unknown): Promise<void> {
    const { client, options } = this.context;
    return this.isGroup
      ? client.groupSend(options.name, body)
      : client.send(options.name, body, WAIT);
  }

  /** A PUB that is made to wait drops messages itself, where nothing could count them. */
  private mayRetry(error: unknown): boolean {
    if (this.isGroup || this.isAbandoned) return false;
    return error instanceof HeadraceError && TEMPORARY.includes(error.code);
  }

  private answered(size: number): void {
    this.unconfirmedBytes -= size;
    if (this.refused.length === 0) return this.readOn();
    this.isFull = true;
    if (this.unconfirmedBytes === 0) this.retryLater();
  }

  private retryLater(): void {
    this.retryTimer = setTimeout(() => void this.retry(), RETRY_MS);
  }

  /** One at a time, which keeps their order and spares a full broker. */
  private async retry(): Promise<void> {
    while (this.refused.length > 0) {
      try {
        await this.send(this.refused.at(0));
      } catch (error) {
        if (this.isAbandoned) return;
        if (this.mayRetry(error)) return this.retryLater();
        this.context.tally.dropped(messageOf(error));
      }
      this.refused.shift();
    }
    this.readOn();
  }

  private readOn(): void {
    if (this.isFull && this.unconfirmedBytes <= this.windowBytes / 2) {
      this.isFull = false;
      for (const peer of this.paused) {
        if (this.isFull) break;
        this.paused.delete(peer);
        peer.resume();
      }
    }
    if (this.isIdle) this.onIdle?.();
  }
}
