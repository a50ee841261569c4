import type { ZeromqSocketOptions } from "../api/broker";
import type { Client, Subscription } from "../api/client";
import { messageOf } from "../api/errors";
import type { Peer, PeerHandler } from "./peer";
import type { Tally } from "./tally";

export interface RoleContext {
  /** The socket's own, so that a full channel holds up no other socket. */
  client: Client;
  options: ZeromqSocketOptions;
  tally: Tally;
  maxOutboxBytes: number;
}

/** What one kind of socket does. */
export interface Role {
  /** Its peers await no answer, so at a close all that they have written is read before `finish`. */
  readonly readsToEnd?: boolean;
  start?(): Promise<void>;
  /** A peer has finished its handshake. */
  join(peer: Peer): PeerHandler;
  /** Takes no new work, and resolves when the peers are no longer needed. Never rejects. */
  finish(): Promise<void>;
  /** The time to finish is up. Drops the messages that it still holds, and says how many. */
  abandon?(): number;
}

/** A subscription for each peer, so that the broker shares the work and has none for no peer. */
export class PeerSubscriptions {
  private readonly ends = new Map<Peer, AbortController>();

  add(peer: Peer, subscribe: (signal: AbortSignal) => Promise<Subscription>): void {
    const end = new AbortController();
    this.ends.set(peer, end);
    subscribe(end.signal).catch((error: unknown) => {
      if (!end.signal.aborted) peer.refuse(messageOf(error).replace(/\.$/, ""));
    });
  }

  /** What was fetched for the peer goes back to the broker. */
  remove(peer: Peer): void {
    this.ends.get(peer)?.abort();
    this.ends.delete(peer);
  }

  removeAll(): void {
    for (const peer of this.ends.keys()) this.remove(peer);
  }
}
