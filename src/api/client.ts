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
  NackOptions,
  PeekOptions,
  PeekPage,
  RedriveOptions,
  SendResult,
} from "./jobs";
import type { Listenable } from "./listenable";
import type { ChannelPage, GroupPage, Stats } from "./stats";

export interface Message<Body = Untyped> {
  readonly body: Body;
  /** The name that was subscribed to. */
  readonly channel: string;
  /** The group that it was sent to, if any. */
  readonly group: string | undefined;
  /** 1 the first time, and one more with each redelivery. */
  readonly deliveries: number;
  /** What is left of its TTL. */
  readonly ttlMs: number;
  /** On a dead letter: where and why it failed. */
  readonly failure?: Failure;
  /** With `ack: true`: it is done. */
  ack(): void;
  /** With `ack: true`: it failed, and is delivered again unless that was its last attempt. */
  nack(options?: NackOptions): void;
  /** With `ackTimeoutMs`: restarts the timeout, by default at its full length. */
  extend(timeoutMs?: number): void;
}

export type Handler<Body = Untyped> = (message: Message<Body>) => unknown;

export interface RequestContext {
  /** Aborts when the caller gives up or goes. */
  readonly signal: AbortSignal;
}

export type Responder<Body = Untyped, Reply = Untyped> = (
  body: Body,
  context: RequestContext,
) => Reply | PromiseLike<Reply> | AsyncIterable<Reply>;

export interface Subscription extends AsyncDisposable {
  /** Gives back what was fetched and not handed over. Running handlers and loop bodies carry on. */
  unsubscribe(): Promise<void>;
  /** Restarts its `ttlMs`, and moves it to the end of the rotation. */
  renew(): Promise<void>;
}

export interface MessageStream<Body = Untyped> extends Subscription, AsyncIterable<Message<Body>> {}

export interface ClientOptions {
  /** How long any operation waits for a broker that does not answer. Default 5000. */
  timeoutMs?: number;
  /**
   * How an integer that was written in 64 bits arrives, such as a timestamp from Python. With
   * "number", only one that a number cannot hold exactly is a bigint. Default "bigint".
   */
  int64?: "bigint" | "number";
}

export interface ClientSecurity {
  serverKey: string;
  publicKey: string;
  secretKey: string;
}

export interface ConnectOptions extends ClientOptions {
  security?: ClientSecurity;
}

export interface PostOptions {
  ttlMs?: number;
}

export interface GroupSendOptions extends PostOptions {
  signal?: AbortSignal;
}

/** What `send` and `post` take for a job. Groups have neither. */
export interface JobOptions {
  /** It joins the end of the queue after this time, and its TTL starts then. */
  delayMs?: number;
  /**
   * Up to 255 bytes. Nothing is queued while a message with this key is unfinished on the channel, or
   * came within its `dedupeMs`. So the client repeats the send by itself if its link ends.
   */
  key?: string;
}

export interface SendOptions extends GroupSendOptions, JobOptions {
  /** Waits for room in a full channel, until the TTL ends, instead of rejecting. */
  wait?: boolean;
}

export interface SubscribeOptions {
  /** How many messages to fetch ahead; with `ack`, how many may be unacknowledged. */
  prefetch?: number;
  ack?: boolean;
  /** A message that is not acknowledged within this time of its delivery is redelivered. */
  ackTimeoutMs?: number;
  /** The subscription ends after this time, unless it is renewed. */
  ttlMs?: number;
  /** Unsubscribes when aborted. */
  signal?: AbortSignal;
}

export interface HandlerOptions extends SubscribeOptions {
  /** How many asynchronous handlers run at once. Default 1. */
  concurrency?: number;
}

export interface RespondOptions {
  /** Default 64. */
  concurrency?: number;
  signal?: AbortSignal;
}

export interface WaitOptions {
  timeoutMs?: number;
  signal?: AbortSignal;
}

export interface PageOptions {
  /** A name, or a prefix and `*`. */
  match?: string;
  /** Default 1000. */
  limit?: number;
  /** From the page before. */
  cursor?: number;
}

export interface ClientEvents {
  disconnect: [cause: HeadraceError];
  /** `resumed` is false if the link had ended, and subscriptions and memberships were restored. */
  reconnect: [details: { resumed: boolean }];
  warning: [warning: Error];
}

/** docs/api.md describes each method. */
export interface Client<Channels = AnyChannels> extends Listenable<ClientEvents>, AsyncDisposable {
  readonly id: string;
  /** False during a break in the connection, and after `close`. */
  readonly connected: boolean;

  /** Resolves once the broker has queued the message, or has found that its key is in use. */
  send<Name extends ChannelName<Channels>>(
    channel: Name,
    body: Sendable<BodyOf<Channels, Name>>,
    options: SendOptions & { key: string | undefined },
  ): Promise<SendResult>;
  /** Resolves once the broker has queued the message and, on a durable channel, stored it. */
  send<Name extends ChannelName<Channels>>(
    channel: Name,
    body: Sendable<BodyOf<Channels, Name>>,
    options?: SendOptions,
  ): Promise<void>;
  /** False means: `await confirm()` before posting more. The message is taken either way. */
  post<Name extends ChannelName<Channels>>(
    channel: Name,
    body: Sendable<BodyOf<Channels, Name>>,
    options?: PostOptions & JobOptions,
  ): boolean;
  /** Resolves once all that was posted is queued; else rejects with the first failure and a count. */
  confirm(): Promise<void>;

  subscribe<Name extends ChannelName<Channels>>(
    channel: Name,
    handler: Handler<BodyOf<Channels, Name>>,
    options?: HandlerOptions,
  ): Promise<Subscription>;
  subscribe<Name extends ChannelName<Channels>>(
    channel: Name,
    options?: SubscribeOptions,
  ): Promise<MessageStream<BodyOf<Channels, Name>>>;
  /** Takes exactly one message. */
  receive<Name extends ChannelName<Channels>>(
    channel: Name,
    options?: WaitOptions,
  ): Promise<Message<BodyOf<Channels, Name>>>;

  /** Names a process channel that belongs to this client and ends with it. */
  newChannel<Body = Untyped>(prefix?: string): ProcessChannel<Body>;
  groupAdd(
    group: keyof Channels & string,
    channel: ChannelName<Channels>,
    options?: { ttlMs?: number },
  ): Promise<void>;
  groupDiscard(group: keyof Channels & string, channel: ChannelName<Channels>): Promise<void>;
  groupSend<Name extends keyof Channels & string>(
    group: Name,
    body: Sendable<Channels[Name]>,
    options?: GroupSendOptions,
  ): Promise<void>;
  groupPost<Name extends keyof Channels & string>(
    group: Name,
    body: Sendable<Channels[Name]>,
    options?: PostOptions,
  ): boolean;
  groupMembers(group: keyof Channels & string): Promise<string[]>;
  /** Hears every message sent to a group. A final `*` makes the name a prefix. */
  subscribeGroup<Pattern extends (keyof Channels & string) | `${string}*`>(
    pattern: Pattern,
    handler: Handler<PatternBody<Channels, Pattern>>,
    options?: HandlerOptions,
  ): Promise<Subscription>;
  subscribeGroup<Pattern extends (keyof Channels & string) | `${string}*`>(
    pattern: Pattern,
    options?: SubscribeOptions,
  ): Promise<MessageStream<PatternBody<Channels, Pattern>>>;

  respond<Name extends ChannelName<Channels>>(
    name: Name,
    responder: Responder<RequestOf<BodyOf<Channels, Name>>, ReplyOf<BodyOf<Channels, Name>>>,
    options?: RespondOptions,
  ): Promise<Subscription>;
  request<Name extends ChannelName<Channels>>(
    name: Name,
    body: RequestOf<BodyOf<Channels, Name>>,
    options?: WaitOptions,
  ): Promise<ReplyOf<BodyOf<Channels, Name>>>;
  /** The request leaves when iteration starts. `timeoutMs` applies to each part. */
  requestStream<Name extends ChannelName<Channels>>(
    name: Name,
    body: RequestOf<BodyOf<Channels, Name>>,
    options?: WaitOptions,
  ): AsyncIterableIterator<ReplyOf<BodyOf<Channels, Name>>>;

  stats(): Promise<Stats>;
  listChannels(options?: PageOptions): Promise<ChannelPage>;
  listGroups(options?: PageOptions): Promise<GroupPage>;
  /** Shows a channel's messages, and takes none. */
  peek<Name extends ChannelName<Channels>>(
    channel: Name,
    options?: PeekOptions,
  ): Promise<PeekPage<BodyOf<Channels, Name>>>;
  /**
   * Moves dead letters back to where each failed, or any waiting messages to `to`, where they start
   * afresh. It stops at a full target, and resolves to the number moved.
   */
  redrive(
    channel: ChannelName<Channels>,
    options?: RedriveOptions<ChannelName<Channels>>,
  ): Promise<number>;
  /** Resolves to the number of messages removed. */
  purge(channel: ChannelName<Channels>): Promise<number>;
  /** Removes every message and group, or those whose names match. Subscriptions stay. */
  purgeAll(options?: { match?: string }): Promise<number>;

  /** Stops intake, lets handlers finish and confirms. Rejects if something was lost. */
  close(options?: { timeoutMs?: number }): Promise<void>;
}
