import { randomBytes } from "node:crypto";
import { int64, ttlOptions, waitOptions } from "../../client/options";
import type { AnyChannels } from "../../api/channel-map";
import type { WaitOptions } from "../../api/client";
import { clockMs } from "../../util/clock";
import { Emitter } from "../../util/emitter";
import { closedError, HeadraceError } from "../../api/errors";
import { asBuffer, ownCopyOf } from "../../util/bytes";
import { encodeName, quote } from "../../util/names";
import { clearInterval, setInterval, wallClockMs } from "../../util/timers";
import {
  boolean,
  milliseconds,
  object,
  parseOptions,
  string,
  ttl,
  wholeNumber,
} from "../../util/checks";
import { unpack } from "../../wire/body";
import { DealerSocket } from "./dealer-socket";
import { Mailboxes } from "./mailboxes";
import { isPackedMap } from "../wire/packed-map";
import { CENTURY_MS, MAX_BODY_BYTES, messageTtlMsOf, packMap, type Parsed } from "../wire/protocol";

const SWEEP_MS = 1000;
/** With this much unreceived, reading stops for as long as no call needs it. */
const PAUSE_BYTES = 16 * 1024 * 1024;
const MAX_BUFFERED_BYTES = 128 * 1024 * 1024;

/** The options of `new ChannelsClient`. */
export interface ChannelsClientOptions {
  /**
   * The server's name or address.
   * @defaultValue `"127.0.0.1"`
   */
  host?: string;
  /**
   * The server's data port. Signalling is on the next one.
   * @defaultValue 5556
   */
  port?: number;
  /**
   * How long a call other than `receive` waits for the server.
   * @defaultValue 5,000
   */
  timeoutMs?: number;
  /**
   * With `"number"`, a 64-bit integer such as a Python timestamp arrives as a number if one holds it exactly.
   * @defaultValue `"bigint"`
   */
  int64?: "bigint" | "number";
}

/** The options of `send` and `groupSend`. */
export interface ChannelsSendOptions {
  /**
   * How long the message may stay in a channel before it expires.
   * @defaultValue 60 s
   */
  ttlMs?: number;
  /**
   * Whether the call waits until the server has queued the message, or only until it is written.
   * @defaultValue `true`
   */
  acknowledge?: boolean;
}

const clientOptions = object({
  host: string
    .refine((host) => host !== "", "expected a host's name or address")
    .default("127.0.0.1"),
  port: wholeNumber(1, 65534).default(5556),
  timeoutMs: milliseconds(1).default(5000),
  int64,
});
const sendOptions = object({
  ttlMs: ttl.default(60_000),
  acknowledge: boolean.default(true),
});

function nameOf(name: string): Buffer {
  return asBuffer(encodeName(name));
}

function bodyOf(message: object): Buffer {
  const body = packMap(message);
  if (!isPackedMap(body)) {
    throw new HeadraceError("INVALID_BODY", "A DMB message must be a plain object.");
  }
  if (body.length <= MAX_BODY_BYTES) return body;
  const text = `The message is ${body.length} bytes, and DMB's limit is ${MAX_BODY_BYTES}.`;
  throw new HeadraceError("MESSAGE_TOO_LARGE", text);
}

/** A client of Headrace's DMB listener, or of django-message-broker's own server. */
export class ChannelsClient<Body extends object = AnyChannels>
  extends Emitter
  implements AsyncDisposable
{
  /** `zmq_id_<hex>`, fixed for the client's life. */
  readonly routingId: string;
  /** Calls the listener when a delivery is lost, a subscription is not restored, or the server misbehaves. */
  declare on: (event: "warning", listener: (warning: Error) => void) => this;
  /** Calls the listener with the next warning only. */
  declare once: (event: "warning", listener: (warning: Error) => void) => this;
  /** Removes the listener. */
  declare off: (event: "warning", listener: (warning: Error) => void) => this;
  readonly #data: DealerSocket;
  readonly #signalling: DealerSocket;
  readonly #mailboxes = new Mailboxes();
  /** What the server has confirmed, to be restored on a new connection. */
  readonly #subscriptions = new Map<string, [channel: string, subscriber: string]>();
  readonly #sweeper: NodeJS.Timeout;
  readonly #int64: "bigint" | "number";
  #stopping: Promise<void> | undefined;

  /** Connects in the background, and reconnects until it is stopped. */
  constructor(options?: ChannelsClientOptions) {
    super();
    const target = parseOptions(clientOptions, options, "ChannelsClient");
    this.#int64 = target.int64;
    const warn = (warning: Error): void => this.emitLater("warning", warning);
    this.#data = new DealerSocket("data", target, {
      warn,
      message: (message) => this.#accept(message),
      connected: () => {
        if (this.#stopping) return;
        for (const pair of this.#subscriptions.values()) this.subscribe(...pair).catch(warn);
      },
    });
    this.#signalling = new DealerSocket(
      "signalling",
      { ...target, port: target.port + 1 },
      { warn, message: () => this.#flushed(), connected: () => {} },
    );
    this.routingId = `zmq_id_${this.#data.routingId.toString("hex")}`;
    this.#sweeper = setInterval(() => {
      this.#mailboxes.sweep(clockMs());
      this.#updateReading();
    }, SWEEP_MS);
  }

  /** A subscriber name that nobody else has. */
  newSubscriberId(): string {
    return `sub_id_${this.#data.routingId.toString("hex")}_${randomBytes(16).toString("hex")}`;
  }

  /** A process channel's name, in the form that DMB's layer uses. */
  newChannel(prefix = "specific"): string {
    encodeName(prefix);
    return `${prefix}.${this.routingId}!${randomBytes(16).toString("hex")}`;
  }

  /** Subscribes for a day, or renews. */
  async subscribe(channel: string, subscriber = channel): Promise<void> {
    await this.#changeSubscription("SUBCHANX", channel, subscriber);
    this.#subscriptions.set(`${channel}\n${subscriber}`, [channel, subscriber]);
  }

  /** What was delivered already can still be received. */
  async unsubscribe(channel: string, subscriber = channel): Promise<void> {
    const key = `${channel}\n${subscriber}`;
    this.#subscriptions.delete(key);
    await this.#changeSubscription("USUBCHAN", channel, subscriber);
    // A subscribe that was not awaited may have been confirmed meanwhile.
    this.#subscriptions.delete(key);
  }

  /** The next message for a subscriber name. Of several waiters, the earliest gets it. */
  async receive(subscriber: string, options?: WaitOptions): Promise<Body> {
    if (this.#stopping) throw closedError();
    encodeName(subscriber);
    const parsed = parseOptions(waitOptions, options, "receive");
    parsed.signal?.throwIfAborted();
    const body = this.#mailboxes.take(subscriber, parsed);
    this.#updateReading();
    return (await body) as Body;
  }

  /** Queues a message for one subscriber of the channel. */
  send(channel: string, message: Body, options?: ChannelsSendOptions): Promise<void> {
    return this.#send("SENDCHAN", channel, message, options);
  }

  /** Queues a copy of a message for each member of the group. */
  groupSend(group: string, message: Body, options?: ChannelsSendOptions): Promise<void> {
    return this.#send("SENDGRPX", group, message, options);
  }

  /** Adds a member or renews it, by default for a day. */
  async groupAdd(group: string, channel: string, options?: { ttlMs?: number }): Promise<void> {
    const { ttlMs = 86_400_000 } = parseOptions(ttlOptions, options, "groupAdd");
    const member = { group_name: nameOf(group), channel_name: nameOf(channel) };
    await this.#signal("GROUPADD", { ...member, ttl: Math.min(ttlMs, CENTURY_MS) / 1000 });
  }

  /** Removes a channel from a group, if it is a member. */
  async groupDiscard(group: string, channel: string): Promise<void> {
    await this.#signal("GROUPDIS", { group_name: nameOf(group), channel_name: nameOf(channel) });
  }

  /** Removes every message, group and DMB subscription on the server, and this client's buffer. */
  async flushAll(): Promise<void> {
    await this.#signal("FLUSHXXX", {});
    this.#flushed();
  }

  /** Rejects waiting receivers with CLOSED, lets other calls finish, and disconnects. */
  stop(): Promise<void> {
    return (this.#stopping ??= this.#stop());
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.stop();
  }

  async #stop(): Promise<void> {
    clearInterval(this.#sweeper);
    this.#mailboxes.failWaiters(closedError());
    // DMB's own server would go on delivering to them for a day.
    if (this.#data.isConnected) {
      for (const pair of this.#subscriptions.values()) this.unsubscribe(...pair).catch(() => {});
    }
    await Promise.all([this.#data.stop(), this.#signalling.stop()]);
    this.#mailboxes.clear();
  }

  async #send(command: string, name: string, message: Body, options: unknown): Promise<void> {
    const { ttlMs, acknowledge } = parseOptions(sendOptions, options, "send");
    const properties = { ttl: ttlMs >= CENTURY_MS ? 0 : ttlMs / 1000, ack: acknowledge };
    await this.#data.request({ command, name: nameOf(name), properties, body: bodyOf(message) });
  }

  #changeSubscription(command: string, channel: string, subscriber: string): Promise<void> {
    const properties = { subscriber_name: nameOf(subscriber), ack: true };
    return this.#data.request({ command, name: nameOf(channel), properties });
  }

  #signal(command: string, properties: object): Promise<void> {
    return this.#signalling.request({ command, properties: { ...properties, ack: true } });
  }

  #accept({ name, properties, body }: Parsed): void {
    const subscriber = name.toString();
    try {
      if (this.#mailboxes.bytes > MAX_BUFFERED_BYTES) {
        const text = `A message for ${quote(subscriber)} was dropped: over ${MAX_BUFFERED_BYTES} bytes are waiting. Receive them, or unsubscribe.`;
        throw new HeadraceError("CHANNEL_FULL", text);
      }
      const { expiry } = properties;
      const ttlMs =
        expiry instanceof Date ? expiry.getTime() - wallClockMs() : messageTtlMsOf(properties);
      this.#mailboxes.put(subscriber, {
        body: unpack(ownCopyOf(body), 0, body.length, this.#int64),
        bytes: body.length,
        expiresAt: clockMs() + ttlMs,
      });
    } catch (error) {
      this.emitLater("warning", error);
    }
    this.#updateReading();
  }

  #flushed(): void {
    this.#mailboxes.clear();
    this.#subscriptions.clear();
    this.#updateReading();
  }

  /** Replies share the connection with deliveries, so it cannot rest while one is awaited. */
  #updateReading(): void {
    const { bytes, hasWaiters } = this.#mailboxes;
    const isNeeded = hasWaiters || !this.#data.isIdle || this.#stopping !== undefined;
    this.#data.reading = bytes < PAUSE_BYTES || isNeeded;
  }
}
