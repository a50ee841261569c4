import {
  type CustomTransportStrategy,
  type MessageHandler,
  type PacketId,
  type ReadPacket,
  Server,
  type WritePacket,
} from "@nestjs/microservices";
import { isObservable, lastValueFrom, type Observable } from "rxjs";
import type { Client, Message, RequestContext } from "../api/client";
import { HeadraceError, messageOf } from "../api/errors";
import { parseOptions } from "../util/checks";
import { quote } from "../util/names";
import { Connection } from "./connection";
import { HeadraceContext } from "./context";
import { Names } from "./names";
import {
  handlerExtras,
  type HeadraceEvents,
  type HeadraceServerOptions,
  type HeadraceStatus,
  serverOptions,
} from "./options";
import {
  type Body,
  decode,
  encode,
  headersOf,
  type RoutedBody,
  serialize,
  type Serialized,
} from "./packets";
import { Replies } from "./replies";
import { type Listener, subscribeToEvents } from "./subscriptions";
import { parseWildcard, type Wildcard } from "./wildcards";

type Packet = ReadPacket<unknown> & PacketId & { metadata?: Record<string, string> };

/** Nest's own transports have no limit, and a handler that calls its own pattern relies on that. */
const REQUEST_CONCURRENCY = 1_000_000;

/** What Nest answers when a handler throws something other than an `RpcException`. */
const INTERNAL_ERROR = { status: "error", message: "Internal server error" };

/** Nest gives a handler's failure as an observable that fails. */
const ending = (result: Observable<unknown>): Promise<unknown> =>
  lastValueFrom(result, { defaultValue: undefined });

async function runToEnd(handler: MessageHandler, data: unknown, context: unknown): Promise<void> {
  const result: unknown = await handler(data, context);
  if (isObservable(result)) await ending(result);
}

/** One handler's failure does not cut the others short. */
async function runAll(handlers: MessageHandler[], data: unknown, context: unknown): Promise<void> {
  const outcomes = await Promise.allSettled(handlers.map((each) => runToEnd(each, data, context)));
  for (const outcome of outcomes) if (outcome.status === "rejected") throw outcome.reason;
}

/** A Nest transport that serves requests and events from a broker. Give it as `strategy`. */
export class HeadraceServer extends Server implements CustomTransportStrategy {
  /** Tells Nest 12 that this transport logs the failures of event handlers. */
  readonly propagatesEventHandlerErrors = true;
  readonly #options: HeadraceServerOptions;
  readonly #names: Names;
  readonly #connection: Connection;
  /** By route. */
  readonly #eventHandlers = new Map<string, MessageHandler[]>();
  /** Nest's own does nothing, and version 10 has none. */
  readonly #defaultStartHook = this.onProcessingStartHook;

  constructor(options?: HeadraceServerOptions) {
    super();
    const parsed = parseOptions(serverOptions, options, "HeadraceServer");
    this.#options = parsed;
    this.#names = new Names(parsed.prefix);
    this.#connection = new Connection(parsed, (error) => void this.logger.error(error.message));
    this.transportId = parsed.transportId;
    this.initializeSerializer(parsed);
    this.initializeDeserializer(parsed);
  }

  /** The state of the connection, now and whenever it changes. */
  override get status(): Observable<HeadraceStatus> {
    return this.#connection.status;
  }

  /** Nest calls this for each handler. */
  override addHandler(...args: Parameters<Server["addHandler"]>): void {
    const [pattern, handler, isEventHandler, extras] = args as [
      string,
      MessageHandler,
      boolean?,
      object?,
    ];
    const route = this.normalizePattern(pattern);
    // Nest would chain a route's event handlers, and version 10's chain can end while one still runs.
    if (!isEventHandler || !this.messageHandlers.has(route)) super.addHandler(...args);
    if (!isEventHandler) return;
    Object.assign(handler, { isEventHandler, extras });
    this.#eventHandlers.set(route, [...(this.#eventHandlers.get(route) ?? []), handler]);
  }

  /** Nest calls this to start. It calls back once the broker knows every pattern. */
  async listen(callback: (error?: unknown) => void): Promise<void> {
    try {
      await this.#serve(await this.#connection.open());
    } catch (error) {
      await this.close();
      return callback(error);
    }
    callback();
  }

  /** Takes no more work, gives running handlers `gracePeriod` to finish, and disconnects. */
  close(): Promise<void> {
    return this.#connection.close(this.#options.gracePeriod);
  }

  /** Listens to an event of the connection. */
  on<Event extends keyof HeadraceEvents>(event: Event, callback: HeadraceEvents[Event]): void;
  /** Nest's own signature. */
  on(event: string, callback: CallableFunction): void;
  on(event: string, callback: CallableFunction): void {
    this.#connection.events.on(event, callback as () => void);
  }

  /** The Headrace client beneath. It throws unless the server is listening. */
  unwrap<Unwrapped = Client>(): Unwrapped {
    return this.#connection.unwrap() as Unwrapped;
  }

  async #serve(client: Client): Promise<void> {
    const listeners: Listener[] = [];
    const responders: [route: string, MessageHandler, Wildcard | undefined][] = [];
    for (const [route, handler] of this.messageHandlers) {
      const wildcard = this.#wildcardOf(route);
      listeners.push(...this.#listenersFor(route, handler, wildcard));
      if (!handler.isEventHandler) responders.push([route, handler, wildcard]);
    }
    // Requests come first, since the handler of a queued event may make one to its own service.
    await Promise.all(responders.map((responder) => this.#respond(client, ...responder)));
    const report = (error: Error): void => this.#connection.report(error);
    await subscribeToEvents(client, this.#names, listeners, this.#options.concurrency, report);
  }

  async #respond(
    client: Client,
    route: string,
    handler: MessageHandler,
    wildcard: Wildcard | undefined,
  ): Promise<void> {
    const options = { concurrency: REQUEST_CONCURRENCY };
    if (!wildcard) {
      const answer = (body: unknown, request: RequestContext): unknown =>
        this.#answer(route, handler, body, request);
      await client.respond(this.#names.responder(route), answer, options);
      return;
    }
    const name = this.#names.wildcardResponder(wildcard);
    const answer = ([sentAs, body]: RoutedBody, request: RequestContext): unknown =>
      this.#answer(sentAs, handler, body, request);
    await client.respond(name, answer, options);
    const member = client.newChannel(name);
    await client.groupAdd(this.#names.wildcardResponders, member, { ttlMs: Infinity });
  }

  /** As in Nest's own transports, a `@MessagePattern` hears events too, if no `@EventPattern` does. */
  #listenersFor(route: string, main: MessageHandler, wildcard: Wildcard | undefined): Listener[] {
    const handlers = this.#eventHandlers.get(route) ?? [main];
    const byQueue = new Map<string | undefined, MessageHandler[]>();
    for (const handler of handlers) {
      const extras = { queue: handler.extras?.queue as unknown };
      const { queue = this.#options.queue } = parseOptions(handlerExtras, extras, quote(route));
      if (!wildcard || queue === undefined) {
        byQueue.set(queue, [...(byQueue.get(queue) ?? []), handler]);
      } else if (handler.isEventHandler) {
        throw new HeadraceError(
          "INVALID_OPTION",
          `A queue cannot take the events of a wildcard such as ${quote(route)}. List the patterns in full.`,
        );
      }
    }
    return Array.from(byQueue, ([queue, handlers]) => ({
      route,
      queue,
      wildcard,
      handle: (message, sentAs) => this.#handleEvent(sentAs, handlers, message),
    }));
  }

  #wildcardOf(route: string): Wildcard | undefined {
    const { wildcards } = this.#options;
    if (wildcards === undefined && parseWildcard("nats", route)) {
      this.logger.warn(`${quote(route)} matches only itself. Set the option \`wildcards\`.`);
    }
    return wildcards ? parseWildcard(wildcards === "nats" ? "nats" : "redis", route) : undefined;
  }

  #read(route: string, body: unknown): Packet | Promise<Packet> {
    const value = decode(body, this.#options.deserializer !== undefined);
    return this.deserializer.deserialize(value, { channel: route }) as Packet | Promise<Packet>;
  }

  /** Unlike Nest's `handleEvent`, it waits for the handlers and fails if one does. */
  async #handleEvent(
    route: string,
    handlers: MessageHandler[],
    message: Message<unknown>,
  ): Promise<void> {
    const { body, deliveries } = message;
    const reading = this.#read(route, body);
    const packet = this.#options.deserializer ? await reading : (reading as Packet);
    const context = new HeadraceContext(
      [route, headersOf(body), deliveries, packet.metadata],
      message,
    );
    try {
      if (handlers.length === 1 && !this.#isTraced) {
        // The usual case, spelt out because each further promise adds to the cost of an event.
        const result: unknown = await handlers[0]!(packet.data, context);
        if (isObservable(result)) await ending(result);
      } else {
        await this.#start(context, () => runAll(handlers, packet.data, context));
      }
    } finally {
      this.#end(context);
      // Nest hides what was thrown, and a filter may swallow it, so a stop can look like a success.
      HeadraceContext.throwIfStopped(context);
    }
  }

  async #answer(
    route: string,
    handler: MessageHandler,
    body: unknown,
    request: RequestContext,
  ): Promise<Body | Replies> {
    const { serializer, deserializer } = this.#options;
    const reading = this.#read(route, body);
    const { id, data, metadata } = deserializer ? await reading : (reading as Packet);
    const context = new HeadraceContext([route, headersOf(body), 1, metadata], request);
    return await this.#start(context, async () => {
      let packet: WritePacket & PacketId;
      try {
        const response: unknown = await handler(data, context);
        if (isObservable(response)) {
          const write = (part: WritePacket): Serialized => serialize({ ...part, id }, serializer);
          const replies = new Replies(response, write, () => this.#end(context));
          return replies.takeOnly() ?? replies;
        }
        packet = { response, isDisposed: true, id };
      } catch (cause) {
        const text = `The exception filter for ${quote(route)} threw: ${messageOf(cause)}`;
        this.#connection.report(new Error(text, { cause }));
        packet = { err: INTERNAL_ERROR, isDisposed: true, id };
      }
      this.#end(context);
      return encode(packet, serializer);
    });
  }

  get #isTraced(): boolean {
    return this.onProcessingStartHook !== this.#defaultStartHook;
  }

  /** Runs the work inside the hook that a tracer has set, which need not return its outcome. */
  #start<Result>(context: HeadraceContext, work: () => Promise<Result>): Promise<Result> {
    if (!this.#isTraced) return work();
    return new Promise((resolve, reject) => {
      const done = (): Promise<void> => work().then(resolve, reject);
      Promise.resolve(this.onProcessingStartHook(this.transportId!, context, done)).catch(reject);
    });
  }

  #end(context: HeadraceContext): void {
    this.onProcessingEndHook?.(this.transportId!, context);
  }
}
