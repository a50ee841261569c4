import type { Message } from "../api/client";
import { messageOf } from "../api/errors";
import type { EncodedBody } from "../wire/encoded-body";
import { toFrames } from "./bodies";
import type { Peer, PeerHandler } from "./peer";
import { PeerSubscriptions, type Role, type RoleContext } from "./role";

/** `push`: shares a channel among the peers, and passes over one that is slow. */
export class Push implements Role {
  private readonly subscriptions = new PeerSubscriptions();

  constructor(private readonly context: RoleContext) {}

  join(peer: Peer): PeerHandler {
    const { client, options, tally } = this.context;
    const write = ({ body }: Message): Promise<void> | undefined => {
      try {
        peer.send(toFrames(body as EncodedBody));
      } catch (error) {
        tally.dropped(messageOf(error));
      }
      return peer.room();
    };
    this.subscriptions.add(peer, (signal) => client.subscribe(options.name, write, { signal }));
    return { disconnected: () => this.subscriptions.remove(peer) };
  }

  finish(): Promise<void> {
    this.subscriptions.removeAll();
    return Promise.resolve();
  }
}
