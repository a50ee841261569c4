import type { Untyped } from "./channel-map";

/** What a send with a `key` resolves to. */
export interface SendResult {
  /** The key was in use, so nothing was queued. */
  readonly duplicate: boolean;
}

/** What a send with `replace` resolves to. */
export interface ReplaceResult extends SendResult {
  /** A waiting job had the key, and this one took its place. */
  readonly replaced: boolean;
}

/** A key, or a message from `peek` or `get`, of which only the `id` is read. */
export type KeyOrMessage = string | Pick<PeekedMessage, "id">;

/** Whether a message waits for a subscriber, waits for its time, or is held by a subscriber. */
export type MessageState = "queued" | "delayed" | "inFlight";

/** What keeps a queued message from starting: a pause, or this option of its channel's rule. */
export type Limit = "pause" | "concurrency" | "rate" | "lanes.concurrency" | "lanes.rate";

/** The options of `message.nack`. */
export interface NackOptions {
  /** The wait before its next attempt, in place of the channel's backoff. One that is below 0 means at once. */
  delayMs?: number;
  /** It gets no more attempts, and becomes a dead letter at once. */
  final?: boolean;
  /** Why it failed, for `failure.error`. The first 1,024 bytes are kept. */
  reason?: string;
}

/** Why a message became a dead letter. */
export interface Failure {
  /** Where it first failed: a channel, or the pattern of a `subscribeGroup`. */
  readonly channel: string;
  /**
   * `"attempts"` if it used them all up, `"final"` after a final `nack`, `"expired"` if its TTL ended after
   * a failed attempt, or `"unreadable"` if a worker could not decode it or it was damaged on the disk.
   */
  readonly reason: "attempts" | "final" | "expired" | "unreadable";
  /**
   * What was last thrown, with its `code` and its causes, or the `nack` reason, or that the worker died
   * or timed out. It is cut to 1 KiB, and may be empty.
   */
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
  /**
   * Only the messages in this state: `"queued"`, `"delayed"` or `"inFlight"`.
   * @defaultValue all
   */
  state?: MessageState;
}

/** A message that is still in its channel. */
export interface PeekedMessage<Body = Untyped> {
  /** What was sent. A body that cannot be decoded is given as its bytes. */
  body: Body;
  /** Names it to `remove` and `redrive`, for as long as it stays in this channel. */
  id: string;
  /** The key that it was sent with, if any. */
  key: string | undefined;
  /** The `Date` when the broker got it from its sender. */
  sentAt: Date;
  /** `"queued"` if it waits for a subscriber, `"delayed"` if it waits for its time, or `"inFlight"` if a subscriber holds it. */
  state: MessageState;
  /** Its attempts so far, a running one included. */
  deliveries: number;
  /** For a delayed message, the `Date` when it is due. */
  dueAt: Date | undefined;
  /** Why its last failed attempt failed, if it has had one and there is a text. */
  error: string | undefined;
  /** For a dead letter, where and why it failed. */
  failure: Failure | undefined;
  /** The lane that it was sent in. It is absent if there is none. */
  lane?: string;
  /** The priority that it was sent with. It is absent if that is 0. */
  priority?: number;
  /** For a queued message, the pause or the limit that keeps it from starting now, if there is one. */
  heldBackBy?: Limit;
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
  /** Moves only the messages with this key, or this one message from `peek` or `get`. */
  only?: KeyOrMessage;
  /** Moves only the dead letters that failed on this channel. */
  from?: string;
}
