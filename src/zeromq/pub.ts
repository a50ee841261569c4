import type { Subscription } from "../api/client";
import { messageOf } from "../api/errors";
import { setImmediate } from "../util/timers";
import type { EncodedBody } from "../wire/encoded-body";
import { toFrames } from "./bodies";
import type { Peer, PeerHandler } from "./peer";
import { MAX_PREFIX_BYTES, MAX_PREFIXES, Prefixes } from "./prefixes";
import type { Role, RoleContext } from "./role";

/**
 * A subscriber that is this far behind misses messages, so that it holds up no other. It is twice
 * what the broker may deliver at once.
 */
const MAX_BACKLOG_BYTES = 32 * 1024 * 1024;
const PREFETCH = 8192;
const CANCEL = 0;
const SUBSCRIBE = 1;
const TOO_MANY = `it has over ${MAX_PREFIXES} subscriptions, or ${MAX_PREFIX_BYTES} bytes of them`;

/** `pub`: gives a group's messages to each peer that has a prefix of the first frame. */
export class Pub implements Role {
  private readonly subscribers = new Map<Peer, Prefixes>();
  private subscription: Subscription | undefined;
  private handled = 0;

  constructor(private readonly context: RoleContext) {}

  async start(): Promise<void> {
    const { client, options } = this.context;
    this.subscription = await client.subscribeGroup(
      options.name,
      ({ body }) => this.publish(body as EncodedBody),
      { prefetch: PREFETCH },
    );
  }

  join(peer: Peer): PeerHandler {
    const prefixes = new Prefixes();
    this.subscribers.set(peer, prefixes);
    return {
      message: (frames) => {
        const frame = frames[0]!;
        if (frame[0] === CANCEL) prefixes.delete(frame.subarray(1));
        else if (frame[0] !== SUBSCRIBE) this.context.tally.dropped("It was no subscription.");
        else if (!prefixes.add(frame.subarray(1))) peer.refuse(TOO_MANY);
      },
      disconnected: () => this.subscribers.delete(peer),
    };
  }

  async finish(): Promise<void> {
    // It fails only if the broker has, and then nothing more can come.
    await this.catchUp().catch(() => {});
    await this.subscription?.unsubscribe();
  }

  /** Waits for what the group had been sent before now, even if its senders carry on. */
  private async catchUp(): Promise<void> {
    const { client } = this.context;
    const { queued, inFlight } = await client.stats();
    const atMost = this.handled + queued + inFlight + PREFETCH;
    for (let before = -1; before < this.handled && this.handled < atMost;) {
      before = this.handled;
      // What the broker has for this client arrives ahead of an answer.
      await client.stats();
      await new Promise((resolve) => setImmediate(resolve));
    }
  }

  private publish(body: EncodedBody): void {
    this.handled++;
    if (this.subscribers.size === 0) return;
    const { tally } = this.context;
    let frames: Uint8Array[];
    try {
      frames = toFrames(body);
    } catch (error) {
      return tally.dropped(messageOf(error));
    }
    for (const [peer, prefixes] of this.subscribers) {
      if (!prefixes.matches(frames[0]!)) continue;
      if (peer.backlogBytes < MAX_BACKLOG_BYTES) peer.send(frames);
      else tally.dropped("A subscriber is too far behind.");
    }
  }
}
