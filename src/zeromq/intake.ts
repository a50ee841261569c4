import { type HeadraceError, messageOf } from "../api/errors";
import { toBody } from "./bodies";
import type { Peer, PeerHandler } from "./peer";
import type { Role, RoleContext } from "./role";

/** Subscribes to the empty prefix. */
const SUBSCRIBE_TO_ALL = [Uint8Array.of(1)];

/** `pull` and `sub`: posts each message, and stops reading while too much is unconfirmed. */
export class Intake implements Role {
  readonly readsToEnd = true;
  private readonly peers = new Set<Peer>();
  /** In the order of their turns. */
  private readonly paused = new Set<Peer>();
  private readonly isGroup: boolean;
  private isFull = false;
  private hasNewPosts = false;
  private confirming: Promise<void> | undefined;

  constructor(private readonly context: RoleContext) {
    this.isGroup = context.options.socket === "sub";
  }

  join(peer: Peer): PeerHandler {
    if (this.isGroup) peer.send(SUBSCRIBE_TO_ALL);
    this.peers.add(peer);
    void peer.ended.then(() => {
      this.peers.delete(peer);
      this.paused.delete(peer);
    });
    if (this.isFull) this.pause(peer);
    return { message: (frames) => this.post(frames) };
  }

  async finish(): Promise<void> {
    await this.confirming;
  }

  private post(frames: Buffer[]): void {
    const { client, options, tally } = this.context;
    let hasRoom: boolean;
    try {
      const body = toBody(frames, options.json === true);
      hasRoom = this.isGroup
        ? client.groupPost(options.name, body)
        : client.post(options.name, body);
    } catch (error) {
      return tally.dropped(messageOf(error));
    }
    this.hasNewPosts = true;
    this.confirming ??= this.confirm();
    if (hasRoom) return;
    this.isFull = true;
    for (const peer of this.peers) this.pause(peer);
  }

  private pause(peer: Peer): void {
    peer.pause();
    this.paused.add(peer);
  }

  /** One `confirm` at a time, since two that overlap report the same failures. */
  private async confirm(): Promise<void> {
    // The rest of this read goes in the same batch.
    await Promise.resolve();
    while (this.hasNewPosts) {
      this.hasNewPosts = false;
      await this.context.client.confirm().catch((error: HeadraceError) => {
        this.context.tally.dropped(messageOf(error.cause ?? error), error.count);
      });
      this.isFull = false;
      for (const peer of this.paused) {
        if (this.isFull) break;
        this.paused.delete(peer);
        peer.resume();
      }
    }
    this.confirming = undefined;
  }
}
