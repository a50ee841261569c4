import type { Untyped } from "./channel-map";

/** What a send with a `key` resolves to. */
export interface SendResult {
  /** The key was in use, so nothing was queued. */
  readonly duplicate: boolean;
}

/** How a message is refused. */
export interface NackOptions {
  /** The wait before its next attempt, in place of the channel's backoff. */
  delayMs?: number;
  /** It gets no more attempts, and becomes a dead letter at once. */
  final?: boolean;
  /** Why it failed, for `failure.error`. The first 1,024 bytes are kept. */
  reason?: string;
}

/** Why a message became a dead letter. */
export interface Failure {
  /** Where it failed: a channel, or the pattern of a `subscribeGroup`. */
  readonly channel: string;
  /**
   * Its attempts were used up, a `nack` was final, its TTL ended after a failed attempt, or a worker
   * could not decode it.
   */
  readonly reason: "attempts" | "final" | "expired" | "unreadable";
  /** The last thrown message or `nack` reason, or that the worker died or timed out. It may be empty. */
  readonly error: string;
  /** How many attempts it had. */
  readonly deliveries: number;
  /** When it became a dead letter. */
  readonly at: Date;
}

/** Which page `peek` gives. */
export interface PeekOptions {
  /** The most messages to give. Default 100. */
  limit?: number;
  /** From the page before. */
  cursor?: number;
}

/** A message that is still in its channel. */
export interface PeekedMessage<Body = Untyped> {
  /** One that cannot be decoded is given as its bytes. */
  body: Body;
  /** Whether it waits for a subscriber, waits for its time, or is with a subscriber. */
  state: "queued" | "delayed" | "inFlight";
  /** Its attempts so far, a running one included. */
  deliveries: number;
  /** When a delayed message is due. */
  dueAt: Date | undefined;
  /** On a dead letter. */
  failure: Failure | undefined;
}

/** One page of a channel's messages. */
export interface PeekPage<Body = Untyped> {
  /** Oldest first. */
  messages: PeekedMessage<Body>[];
  /** Undefined on the last page. */
  cursor: number | undefined;
}

/** What `redrive` moves, and where. */
export interface RedriveOptions<Name extends string = string> {
  /** The channel to move them to. By default each goes back to where it failed. */
  to?: Name;
  /** The most messages to move. Default: all. */
  limit?: number;
}
