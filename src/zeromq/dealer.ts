import type { RequestContext } from "../api/client";
import type { EncodedBody } from "../wire/encoded-body";
import { NO_BYTES } from "../wire/schema";
import { toBody, toFrames } from "./bodies";
import type { Peer, PeerHandler } from "./peer";
import { PeerSubscriptions, type Role, type RoleContext } from "./role";

/** `dealer`: each peer is a responder that takes one request at a time. */
export class Dealer implements Role {
  private readonly subscriptions = new PeerSubscriptions();
  /** Each resolves at a reply, or once its caller has given up. */
  private readonly awaited = new Set<Promise<unknown>>();

  constructor(private readonly context: RoleContext) {}

  join(peer: Peer): PeerHandler {
    const { client, options, tally } = this.context;
    /** Set while the peer has a request. It is given nothing if the peer goes. */
    let settle: ((reply?: Buffer[]) => void) | undefined;
    // A caller that gives up does not free the peer: a REP must answer before it reads again.
    const ask = async (body: unknown, { signal }: RequestContext): Promise<unknown> => {
      peer.send([NO_BYTES, ...toFrames(body as EncodedBody | undefined)]);
      const replied = new Promise<Buffer[] | undefined>((resolve) => (settle = resolve));
      const awaited = Promise.race([replied, new Promise((resolve) => (signal.onabort = resolve))]);
      this.awaited.add(awaited);
      const reply = await replied;
      this.awaited.delete(awaited);
      if (!reply) throw new Error("The ZeroMQ peer left before it replied.");
      return toBody(reply, options.json === true);
    };
    this.subscriptions.add(peer, (signal) =>
      client.respond(options.name, ask, { concurrency: 1, signal }),
    );
    return {
      message: ([delimiter, ...reply]) => {
        if (!settle) return tally.dropped("It answered no request.");
        if (delimiter!.length > 0 || reply.length === 0) {
          return peer.refuse("its reply did not start with an empty frame");
        }
        settle(reply);
        settle = undefined;
      },
      disconnected: () => {
        this.subscriptions.remove(peer);
        settle?.();
      },
    };
  }

  async finish(): Promise<void> {
    this.subscriptions.removeAll();
    await Promise.all(this.awaited);
  }
}
