// The types that tie a name to its body.

/** The default channel map: any name, and bodies of any type. */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- untyped use must need no casts
export type AnyChannels = Record<string, any>;
export type Untyped = AnyChannels[string];

/** A process channel's name. These are allowed whatever the channel map holds. */
export type ProcessChannel<Body = Untyped> = `${string}!${string}` & { readonly body?: Body };

/** Where a durable channel's dead letters go by default. */
type FailedChannel<Channels> = `${keyof Channels & string}.failed`;

/** The names that a channel map allows. */
export type ChannelName<Channels> =
  (keyof Channels & string) | FailedChannel<Channels> | ProcessChannel<unknown>;

/** The type that a channel map gives to the bodies on one channel. */
export type BodyOf<Channels, Name> = "body" extends keyof Name
  ? Required<Name>["body"]
  : Name extends keyof Channels
    ? Channels[Name]
    : Name extends `${infer Source extends keyof Channels & string}.failed`
      ? Channels[Source]
      : Untyped;

/** An entry that describes a request is not a body. */
export type Sendable<Entry> = Exclude<Entry, (body: never) => unknown>;

/** The union of the bodies of all the names that a pattern matches. */
export type PatternBody<Channels, Pattern> = string extends keyof Channels
  ? Channels[keyof Channels]
  : Pattern extends `${infer Prefix}*`
    ? Channels[Extract<keyof Channels, `${Prefix}${string}`> | Extract<Prefix, keyof Channels>]
    : BodyOf<Channels, Pattern>;

/** A map gives a request's types as a function: `{ add: (terms: number[]) => number }`. */
export type RequestOf<Entry> = 0 extends 1 & Entry
  ? Untyped
  : Entry extends (body: infer Body) => unknown
    ? Body
    : Entry;

/** The type of each reply to the request that a map's entry describes. */
export type ReplyOf<Entry> = 0 extends 1 & Entry
  ? Untyped
  : Entry extends (body: never) => infer Reply
    ? Reply extends AsyncIterable<infer Part>
      ? Part
      : Awaited<Reply>
    : Untyped;
