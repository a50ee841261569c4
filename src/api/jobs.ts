import type { Untyped } from "./channel-map";

/** What a send with a `key` resolves to. */
export interface SendResult {
  /** The key was in use, so nothing was queued. */
  readonly duplicate: boolean;
}

/** The options of `message.nack`. */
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
   * `"attempts"` if it used them all up, `"final"` after a final `nack`, `"expired"` if its TTL ended after
   * a failed attempt, or `"unreadable"` if a worker could not decode it or it was damaged on the disk.
   */
  readonly reason: "attempts" | "final" | "expired" | "unreadable";
  /** The last thrown message or `nack` reason, cut to 1 KiB, or that the worker died or timed out. It may be empty. */
  readonly error: string;
  /** How many attempts it had. */
  readonly deliveries: number;
  /** The `Date` when it became a dead letter. */
  readonly at: Date;
}

/** Which page `peek` gives. */
export interface PeekOptions {
  /**
   * The most messages to give, up to 100,000.
   * @defaultValue 100
   */
  limit?: number;
  /** The `cursor` of the page before. */
  cursor?: number;
}

/** A message that is still in its channel. */
export interface PeekedMessage<Body = Untyped> {
  /** What was sent. A body that cannot be decoded is given as its bytes. */
  body: Body;
  /** `"queued"` if it waits for a subscriber, `"delayed"` if it waits for its time, or `"inFlight"` if a subscriber holds it. */
  state: "queued" | "delayed" | "inFlight";
  /** Its attempts so far, a running one included. */
  deliveries: number;
  /** For a delayed message, the `Date` when it is due. */
  dueAt: Date | undefined;
  /** For a dead letter, where and why it failed. */
  failure: Failure | undefined;
}

/** One page of a channel's messages. */
export interface PeekPage<Body = Untyped> {
  /** Oldest first. */
  messages: PeekedMessage<Body>[];
  /** Pass it back for the next page. It is undefined on the last one. */
  cursor: number | undefined;
}

/** What `redrive` moves, and where. */
export interface RedriveOptions<Name extends string = string> {
  /**
   * The channel to move them to.
   * @defaultValue where each one failed
   */
  to?: Name;
  /**
   * The most messages to move.
   * @defaultValue all
   */
  limit?: number;
}
