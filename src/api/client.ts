import type {
  AnyChannels,
  BodyOf,
  ChannelName,
  PatternBody,
  ProcessChannel,
  ReplyOf,
  RequestOf,
  Sendable,
  Untyped,
} from "./channel-map";
import type { HeadraceError } from "./errors";
import type {
  Failure,
  KeyOrMessage,
  NackOptions,
  PeekedMessage,
  PeekOptions,
  PeekPage,
  RedriveOptions,
  ReplaceResult,
  SendResult,
} from "./jobs";
import type { Listenable } from "./listenable";
import type { ChannelPage, GroupPage, Stats } from "./stats";

/** What a subscriber is given. Its methods may be destructured. */
export interface Message<Body = Untyped> {
  /** What was sent. See docs/api.md#bodies. */
  readonly body: Body;
  /** The name or pattern that was subscribed to. */
  readonly channel: string;
  /** The group that it was sent to, or `undefined`. */
  readonly group: string | undefined;
  /** Which attempt this is: 1 the first time, and one more after each failure. */
  readonly deliveries: number;
  /** The key that it was sent with, or `undefined`. */
  readonly key: string | undefined;
  /** The lane that it was sent in, or `undefined`. */
  readonly lane: string | undefined;
  /** The priority that it was sent with, or 0. */
  readonly priority: number;
  /** The `Date` when the broker got it from its sender. Delays, retries and redrives do not change it. */
  readonly sentAt: Date;
  /**
   * Aborts when the attempt is no longer this worker's. To stop then, throw: returning still says that
   * the job is done. See docs/jobs.md#stopping-a-running-job.
   */
  readonly signal: AbortSignal;
  /** The time that it has left before it expires. */
  readonly ttlMs: number;
  /** On a dead letter, where and why it failed. See docs/jobs.md#dead-letters. */
  readonly failure?: Failure;
  /** Tells the broker that the work is done. The first `ack`, `nack` or `defer` decides, and later calls do nothing. */
  ack(): void;
  /**
   * Tells the broker that this attempt failed. The message is delivered again, unless that was its
   * last attempt. It throws without `ack: true`. See docs/jobs.md#retries-and-backoff.
   */
  nack(options?: NackOptions): void;
  /** Puts the job back, to run after this time, and costs it no attempt. It throws without `ack: true`. */
  defer(delayMs: number): void;
  /** Restarts `ackTimeoutMs`, at its full length unless you give another. It throws without `ack: true`. */
  extend(timeoutMs?: number): void;
}

/** Handles one message, and may be async. With `ack: true`, returning acknowledges it and throwing fails it. */
export type Handler<Body = Untyped> = (message: Message<Body>) => unknown;

/**
 * Handles one or more messages, and may be async. The array is its own to change or keep. With `ack: true`,
 * returning acknowledges those that it has not nacked or deferred, and throwing fails those that it has not acknowledged.
 */
export type BatchHandler<Body = Untyped> = (messages: Message<Body>[]) => unknown;

/** A responder's second argument. */
export interface RequestContext {
  /** Aborts when the caller gives up or disconnects. */
  readonly signal: AbortSignal;
}

/** Answers one request with a value, a promise of one, or an async iterable of many. */
export type Responder<Body = Untyped, Reply = Untyped> = (
  body: Body,
  context: RequestContext,
) => Reply | PromiseLike<Reply> | AsyncIterable<Reply>;

/** A running subscriber or responder. `await using` unsubscribes it. */
export interface Subscription extends AsyncDisposable {
  /**
   * Stops the flow, and gives back to the channel what was fetched ahead. It does not wait for running
   * handlers and loop bodies, whose outcome still counts. See docs/guarantees.md#ending-a-subscription.
   */
  unsubscribe(): Promise<void>;
  /**
   * Restarts the subscription's `ttlMs`, and puts it last among those that take turns at the channel.
   * It rejects with `CLOSED` if the subscription has ended.
   */
  renew(): Promise<void>;
}

/** A subscription that you read with `for await`. Leaving the loop unsubscribes. */
export interface MessageStream<Body = Untyped> extends Subscription, AsyncIterable<Message<Body>> {}

/** The options of every client, embedded or remote. */
export interface ClientOptions {
  /**
   * How long `connect` keeps trying, and how long any later call waits for a broker, or a broker's
   * disk, that does not answer. Requests and `close` also use it, unless they are given their own.
   * @defaultValue 5,000
   */
  timeoutMs?: number;
  /**
   * How an integer that was written in 64 bits arrives, such as a timestamp from Python. With
   * `"number"`, it is a bigint only if a number cannot hold it exactly.
   * @defaultValue `"bigint"`
   */
  int64?: "bigint" | "number";
}

/** The keys with which a client connects to a broker that has `security`. See docs/security.md. */
export interface ClientSecurity {
  /** The broker's public key. */
  serverKey: string;
  /** This client's public key, which the broker must list. */
  publicKey: string;
  /** This client's secret key. */
  secretKey: string;
}

/** The options of `connect`. */
export interface ConnectOptions extends ClientOptions {
  /** `{ serverKey, publicKey, secretKey }`, for a broker that requires keys. See docs/security.md. */
  security?: ClientSecurity;
}

/** What every way of sending takes. */
export interface PostOptions {
  /**
   * How long the message may stay in its channel before it expires. It may be `Infinity`.
   * @defaultValue the channel's
   */
  ttlMs?: number;
}

/** The options of `groupSend`. */
export interface GroupSendOptions extends PostOptions {
  /**
   * Aborting withdraws the message and rejects with the signal's reason, unless it is queued already. If
   * it is held up by the broker's disk, the call rejects with `OUTCOME_UNKNOWN`.
   */
  signal?: AbortSignal;
}

/** What `send` and `post` take for a job. A message to a group has none of these. */
export interface JobOptions {
  /**
   * The message joins the end of the queue after this time, and its TTL starts then. One that is below 0
   * means now. See docs/jobs.md#delays.
   */
  delayMs?: number;
  /**
   * Up to 255 bytes of text. If the key is in use on the channel, nothing is queued, so the send is safe
   * to repeat. See docs/jobs.md#keys.
   */
  key?: string;
  /**
   * With a `key`: the message takes the place of the waiting job with that key, and is never a duplicate
   * of it. See docs/jobs.md#replacing-a-job.
   * @defaultValue `false`
   */
  replace?: boolean;
  /**
   * Whose work this is, such as a tenant's id: 1 to 255 bytes of text. A channel's lanes take turns. See
   * docs/lanes.md#lanes.
   */
  lane?: string;
  /**
   * A whole number from -10 to 10. Higher goes first. See docs/lanes.md#priorities.
   * @defaultValue 0
   */
  priority?: number;
}

/** The options of `send`. */
export interface SendOptions extends GroupSendOptions, JobOptions {
  /**
   * If the channel or the lane is full, the message waits for room instead of being refused. If there is none
   * within its TTL, the call rejects with `EXPIRED`.
   * @defaultValue `false`
   */
  wait?: boolean;
}

/** The options of `subscribe` and `subscribeGroup`. */
export interface SubscribeOptions {
  /**
   * The broker keeps each message until it is acknowledged, and delivers it again if the attempt fails.
   * A handler acknowledges by returning, and fails by throwing. A loop calls `ack()` or `nack()`.
   * @defaultValue `false`
   */
  ack?: boolean;
  /** An attempt fails if it is not acknowledged this long after your code was given the message. It needs `ack`. */
  ackTimeoutMs?: number;
  /**
   * How many messages to fetch ahead, up to 1,000,000; with `ack`, how many may be unacknowledged. With 0,
   * each is fetched when it is wanted. If you do not set it, a subscriber that slows or stops
   * returns its unstarted messages to the queue.
   * @defaultValue as many as it handles in about 25 ms; 0 with `ackTimeoutMs`
   */
  prefetch?: number;
  /** The subscription ends after this time, unless it is renewed. */
  ttlMs?: number;
  /** Aborting unsubscribes. */
  signal?: AbortSignal;
}

/** The options of a subscription that has a handler. */
export interface HandlerOptions extends SubscribeOptions {
  /**
   * How many calls of an async handler run at once, up to 1,000,000. A loop has no such option.
   * @defaultValue 1
   */
  concurrency?: number;
}

/** The options of `subscribeBatch`. */
export interface BatchOptions extends SubscribeOptions {
  /**
   * The most messages in a batch, up to 1,000,000. Only whole batches are fetched ahead, so `prefetch`, which
   * counts messages, must be 0 or at least this.
   * @defaultValue 1,000
   */
  max?: number;
  /**
   * How long after its first message has arrived a batch waits to fill. With 0, it waits only for the rest of a
   * backlog that is on its way.
   * @defaultValue 0
   */
  waitMs?: number;
  /**
   * How many batches an async handler works on at once, up to 1,000,000.
   * @defaultValue 1
   */
  concurrency?: number;
}

/** The options of `respond`. */
export interface RespondOptions {
  /**
   * How many requests are served at once.
   * @defaultValue 64
   */
  concurrency?: number;
  /** Aborting stops the responder. */
  signal?: AbortSignal;
}

/** The options of `receive`, `request` and `requestStream`. */
export interface WaitOptions {
  /**
   * The call rejects with `TIMEOUT` after this time, which may be `Infinity`. In a stream it applies to
   * each reply.
   * @defaultValue the client's for requests; no limit for `receive`
   */
  timeoutMs?: number;
  /** Aborting gives up, and rejects with the signal's reason. */
  signal?: AbortSignal;
}

/** The options of `listChannels` and `listGroups`. */
export interface PageOptions {
  /**
   * A name, or a prefix and `*`.
   * @defaultValue `"*"`
   */
  match?: string;
  /**
   * The most rows to give, up to 100,000.
   * @defaultValue 1,000
   */
  limit?: number;
  /** The `cursor` of the page before. */
  cursor?: number;
}

/** A client's events, with their listeners' arguments. None needs a listener. */
export interface ClientEvents {
  /** The connection broke, and the client is trying to restore it. The argument is a `HeadraceError`. */
  disconnect: [cause: HeadraceError];
  /**
   * The connection is back. The argument is `{ resumed }`, which is true if nothing was lost. Otherwise
   * the client has a new link, on which it has subscribed again. See docs/guarantees.md#breaks-and-restarts.
   */
  reconnect: [details: { resumed: boolean }];
  /**
   * An `Error` that no call could report: a handler threw, a post failed (the first since `confirm`), a
   * body was unreadable, messages have waited 10 s at a full channel, a reconnection was refused,
   * something could not be restored or given back, a handler outlived its attempt, or an outcome came too late.
   * With no listener it goes to `process.emitWarning`, at most once a second.
   */
  warning: [warning: Error];
}

/**
 * A connection to a broker. It reconnects by itself, and keeps the process alive, until it is closed.
 * One client can send, subscribe and respond at once, so a process usually needs only one.
 */
export interface Client<Channels = AnyChannels> extends Listenable<ClientEvents>, AsyncDisposable {
  /** 24 hex digits, fixed for the client's life. */
  readonly id: string;
  /** False during a break in the connection, and after `close`. */
  readonly connected: boolean;

  /** Queues a message in place of the waiting job with its key, and resolves to `{ duplicate, replaced }`. */
  send<Name extends ChannelName<Channels>>(
    channel: Name,
    body: Sendable<BodyOf<Channels, Name>>,
    options: SendOptions & { key: string; replace: boolean },
  ): Promise<ReplaceResult>;
  /**
   * Queues a message unless its key is in use, and resolves to `{ duplicate }`. If the broker restarts
   * meanwhile, the client repeats the send by itself.
   */
  send<Name extends ChannelName<Channels>>(
    channel: Name,
    body: Sendable<BodyOf<Channels, Name>>,
    options: SendOptions & { key: string | undefined },
  ): Promise<SendResult>;
  /**
   * Queues a message for one subscriber of the channel. It resolves once the broker has queued it and,
   * on a durable channel, stored it. It rejects with `CHANNEL_FULL` if there is no room.
   */
  send<Name extends ChannelName<Channels>>(
    channel: Name,
    body: Sendable<BodyOf<Channels, Name>>,
    options?: SendOptions,
  ): Promise<void>;
  /**
   * Sends a message without returning a promise, which is the fastest way. If the channel is full, the
   * message waits for room. A result of false means that the message was buffered, but that you should
   * `await confirm()` before posting more. It throws for a bad argument, a full outbox or a closed client.
   */
  post<Name extends ChannelName<Channels>>(
    channel: Name,
    body: Sendable<BodyOf<Channels, Name>>,
    options?: PostOptions & JobOptions,
  ): boolean;
  /**
   * Resolves once all that was posted so far is queued. Otherwise it rejects with the first failure,
   * whose `count` is the number of messages that failed.
   */
  confirm(): Promise<void>;

  /**
   * Calls the handler with messages from a channel, which it shares with the channel's other
   * subscribers. It resolves once the broker has registered it. What the handler throws becomes a `warning`.
   */
  subscribe<Name extends ChannelName<Channels>>(
    channel: Name,
    handler: Handler<BodyOf<Channels, Name>>,
    options?: HandlerOptions,
  ): Promise<Subscription>;
  /** Gives messages from a channel to a `for await` loop. Leaving the loop unsubscribes. */
  subscribe<Name extends ChannelName<Channels>>(
    channel: Name,
    options?: SubscribeOptions,
  ): Promise<MessageStream<BodyOf<Channels, Name>>>;
  /**
   * Calls the handler with up to `max` messages from a channel, once there are that many or `waitMs` after
   * the first. What the handler throws becomes one `warning`. See docs/lanes.md#batches.
   */
  subscribeBatch<Name extends ChannelName<Channels>>(
    channel: Name,
    handler: BatchHandler<BodyOf<Channels, Name>>,
    options?: BatchOptions,
  ): Promise<Subscription>;
  /** Waits for one message and takes it, with no acknowledgement. Prefer `subscribe` for a steady flow. */
  receive<Name extends ChannelName<Channels>>(
    channel: Name,
    options?: WaitOptions,
  ): Promise<Message<BodyOf<Channels, Name>>>;

  /**
   * Makes up the name of a process channel, which anyone may send to and only this client may read.
   * Its messages end with the client's link. The prefix starts the name, and cannot contain `!`.
   */
  newChannel<Body = Untyped>(prefix?: string): ProcessChannel<Body>;
  /**
   * Makes a channel a member of a group, or renews it. Without `ttlMs`, the membership lasts for the
   * broker's `groupTtlMs`, or as long as its client if the channel came from `newChannel`.
   */
  groupAdd(
    group: keyof Channels & string,
    channel: ChannelName<Channels>,
    options?: { ttlMs?: number },
  ): Promise<void>;
  /** Removes a channel from a group, if it is a member. */
  groupDiscard(group: keyof Channels & string, channel: ChannelName<Channels>): Promise<void>;
  /**
   * Queues a copy of a message for each member of a group, and for each matching `subscribeGroup`. A
   * member that is full misses it, and an empty group is no error.
   */
  groupSend<Name extends keyof Channels & string>(
    group: Name,
    body: Sendable<Channels[Name]>,
    options?: GroupSendOptions,
  ): Promise<void>;
  /** `groupSend` without a promise. As with `post`, false means that you should `await confirm()`. */
  groupPost<Name extends keyof Channels & string>(
    group: Name,
    body: Sendable<Channels[Name]>,
    options?: PostOptions,
  ): boolean;
  /** Lists the channels that are members of a group. */
  groupMembers(group: keyof Channels & string): Promise<string[]>;
  /** Calls the handler with every message that is sent to a group from now on. A final `*` makes the name a prefix. */
  subscribeGroup<Pattern extends (keyof Channels & string) | `${string}*`>(
    pattern: Pattern,
    handler: Handler<PatternBody<Channels, Pattern>>,
    options?: HandlerOptions,
  ): Promise<Subscription>;
  /** Gives every message that is sent to a group from now on to a `for await` loop. */
  subscribeGroup<Pattern extends (keyof Channels & string) | `${string}*`>(
    pattern: Pattern,
    options?: SubscribeOptions,
  ): Promise<MessageStream<PatternBody<Channels, Pattern>>>;

  /** Answers the requests to a name, which it shares with that name's other responders. */
  respond<Name extends ChannelName<Channels>>(
    name: Name,
    responder: Responder<RequestOf<BodyOf<Channels, Name>>, ReplyOf<BodyOf<Channels, Name>>>,
    options?: RespondOptions,
  ): Promise<Subscription>;
  /**
   * Calls one responder, and resolves to its first reply. It rejects with `NO_RESPONDER` at once if there
   * is none, and with `REMOTE_ERROR` if the responder throws.
   */
  request<Name extends ChannelName<Channels>>(
    name: Name,
    body: RequestOf<BodyOf<Channels, Name>>,
    options?: WaitOptions,
  ): Promise<ReplyOf<BodyOf<Channels, Name>>>;
  /**
   * Calls one responder, and gives each of its replies. The request is not sent until you start
   * iterating, and leaving the loop cancels it.
   */
  requestStream<Name extends ChannelName<Channels>>(
    name: Name,
    body: RequestOf<BodyOf<Channels, Name>>,
    options?: WaitOptions,
  ): AsyncIterableIterator<ReplyOf<BodyOf<Channels, Name>>>;

  /** Reads the whole broker's counters. */
  stats(): Promise<Stats>;
  /** Gives one page of the broker's channels, in no particular order. */
  listChannels(options?: PageOptions): Promise<ChannelPage>;
  /** Gives one page of the broker's groups, in no particular order. */
  listGroups(options?: PageOptions): Promise<GroupPage>;
  /** Shows one page of a channel's messages, oldest first, and takes none. */
  peek<Name extends ChannelName<Channels>>(
    channel: Name,
    options?: PeekOptions,
  ): Promise<PeekPage<BodyOf<Channels, Name>>>;
  /** Shows the unfinished message with a key, and does not take it. It gives `undefined` if there is none. */
  get<Name extends ChannelName<Channels>>(
    channel: Name,
    key: string,
  ): Promise<PeekedMessage<BodyOf<Channels, Name>> | undefined>;
  /**
   * Removes the job with a key, or a message from `peek`, and tells whether there was one. A running job
   * is signalled, and is not retried.
   */
  remove(channel: ChannelName<Channels>, job: KeyOrMessage): Promise<boolean>;
  /**
   * Moves dead letters back to where each failed, or any waiting messages to `to`, where they start
   * afresh. It stops at a full target, and resolves to the number moved.
   */
  redrive(
    channel: ChannelName<Channels>,
    options?: RedriveOptions<ChannelName<Channels>>,
  ): Promise<number>;
  /** Stops a channel's deliveries until `resume`. Sends go on, and running jobs finish. See docs/lanes.md#pausing. */
  pause(channel: ChannelName<Channels>): Promise<void>;
  /** Ends a channel's pause, if it has one. */
  resume(channel: ChannelName<Channels>): Promise<void>;
  /** Removes a channel's messages, those that subscribers have fetched ahead included, and counts them. */
  purge(channel: ChannelName<Channels>): Promise<number>;
  /** Removes every message and group, or those whose names match, and counts the messages. Subscriptions stay. */
  purgeAll(options?: { match?: string }): Promise<number>;

  /**
   * Ends the subscriptions, lets running handlers finish, and waits until all that was sent is confirmed.
   * At `timeoutMs` it signals the handlers, gives their jobs back and closes. It rejects if a handler was still running or a message was lost.
   */
  close(options?: { timeoutMs?: number }): Promise<void>;
}
