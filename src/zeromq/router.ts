import { type HeadraceError, messageOf } from "../api/errors";
import type { EncodedBody } from "../wire/encoded-body";
import { toBody, toFrames } from "./bodies";
import type { Peer, PeerHandler } from "./peer";
import type { Role, RoleContext } from "./role";

/** With this many of a peer's requests unanswered, no more are read. */
const MAX_OPEN_REQUESTS = 64;

function errorFrames(code: string, message: string): Buffer[] {
  return ["ERROR", code, message].map((text) => Buffer.from(text));
}

/** As for a REP, it ends with the first empty frame. A DEALER need not send one. */
function envelopeLength(frames: Buffer[]): number {
  const length = frames.findIndex((frame) => frame.length === 0) + 1;
  return length < frames.length ? length : 0;
}

/** `router`: makes a request of each message, and answers each peer in the order that it asked. */
export class Router implements Role {
  private readonly unanswered = new Set<Promise<void>>();
  private isFinishing = false;

  constructor(private readonly context: RoleContext) {}

  join(peer: Peer): PeerHandler {
    const gone = new AbortController();
    let open = 0;
    let previous: Promise<void> | undefined;
    const answer = async (frames: Buffer[], earlier: Promise<void> | undefined): Promise<void> => {
      if (++open === MAX_OPEN_REQUESTS) peer.pause();
      const envelope = frames.splice(0, envelopeLength(frames));
      const reply = await this.request(frames, gone.signal);
      await earlier;
      peer.send([...envelope, ...reply]);
      await peer.room();
      if (open-- === MAX_OPEN_REQUESTS) peer.resume();
    };
    return {
      message: (frames) => {
        const answered = (previous = answer(frames, previous));
        this.unanswered.add(answered);
        void answered.then(() => this.unanswered.delete(answered));
      },
      disconnected: () => gone.abort(),
    };
  }

  async finish(): Promise<void> {
    this.isFinishing = true;
    await Promise.all(this.unanswered);
  }

  private async request(frames: Buffer[], signal: AbortSignal): Promise<Uint8Array[]> {
    if (this.isFinishing) return errorFrames("CLOSED", "The broker is closing.");
    const { client, options } = this.context;
    const { name, json = false, timeoutMs } = options;
    try {
      const reply: unknown = await client.request(name, toBody(frames, json), {
        signal,
        timeoutMs,
      });
      return toFrames(reply as EncodedBody | undefined);
    } catch (error) {
      return errorFrames(String((error as HeadraceError).code), messageOf(error));
    }
  }
}
