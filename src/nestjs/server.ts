import {
  type CustomTransportStrategy,
  type IncomingRequest,
  type MessageHandler,
  Server,
  type WritePacket,
} from "@nestjs/microservices";
import { isObservable, lastValueFrom, type Observable } from "rxjs";
import type { Client, Message } from "../api/client";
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
import { type Body, decode, encode, headersOf } from "./packets";
import { Replies } from "./replies";
import { DEFAULT_CONCURRENCY, type Listener, subscribeToEvents } from "./subscriptions";
import { natsWildcard, redisWildcard, type Wildcard } from "./wildcards";

/** What Nest answers when a handler throws something other than an `RpcException`. */
const INTERNAL_ERROR = { status: "error", message: "Internal server error" };

/** Nest gives a handler's failure as an observable that fails. */
async function runToEnd(handler: MessageHandler, data: unknown, context: unknown): Promise<void> {
  const result: unknown = await handler(data, context);
  if (isObservable(result)) await lastValueFrom(result, { defaultValue: undefined });
}

/** One handler's failure does not cut the others short. */
async function runAll(handlers: MessageHandler[], data: unknown, context: unknown): Promise<void> {
  const outcomes = await Promise.allSettled(handlers.map((each) => runToEnd(each, data, context)));
  for (const outcome of outcomes) if (outcome.status === "rejected") throw outcome.reason;
}

/** A Nest transport that serves requests and events from a broker. Give it as `strategy`. */
export class HeadraceServer
  extends Server<HeadraceEvents, HeadraceStatus>
  implements CustomTransportStrategy
{
  readonly #options: HeadraceServerOptions;
  readonly #names: Names;
  readonly #connection: Connection;
  /** By route, those after its first. */
  readonly #laterHandlers = new Map<string, MessageHandler[]>();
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
    const [, handler, isEventHandler] = args;
    const route = this.normalizePattern(args[0] as string);
    if (!isEventHandler || !this.messageHandlers.has(route)) return super.addHandler(...args);
    // Nest would chain them, and version 10's chain can end, or succeed, while one still runs.
    this.#laterHandlers.set(route, [...(this.#laterHandlers.get(route) ?? []), handler]);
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
  on<Event extends keyof HeadraceEvents>(event: Event, callback: HeadraceEvents[Event]): void {
    this.#connection.events.on(event, callback);
  }

  /** The Headrace client beneath. It throws unless the server is listening. */
  unwrap<Unwrapped = Client>(): Unwrapped {
    return this.#connection.unwrap() as Unwrapped;
  }

  async #serve(client: Client): Promise<void> {
    const { concurrency } = this.#options;
    const listeners = Array.from(this.messageHandlers, (entry) => this.#listenerFor(...entry));
    const report = (error: Error): void => this.#connection.report(error);
    await subscribeToEvents(client, this.#names, listeners, concurrency, report);
    await Promise.all(
      [...this.messageHandlers]
        .filter(([, handler]) => !handler.isEventHandler)
        .map(([route, handler]) =>
          client.respond(this.#names.responder(route), (body) => this.#answer(route, handler, body), {
            concurrency: concurrency ?? DEFAULT_CONCURRENCY,
          }),
        ),
    );
  }

  /** Every handler hears events, as in Nest's own transports, even one of `@MessagePattern`. */
  #listenerFor(route: string, first: MessageHandler): Listener {
    const extras = { queue: first.extras?.queue as unknown };
    const { queue = this.#options.queue } = parseOptions(handlerExtras, extras, quote(route));
    const wildcard = this.#wildcardOf(route);
    if (wildcard && (queue !== undefined || !first.isEventHandler)) {
      throw new HeadraceError(
        "INVALID_OPTION",
        `${quote(route)} has a wildcard, which only an @EventPattern without a queue may have. List the patterns in full.`,
      );
    }
    const handlers = [first, ...(this.#laterHandlers.get(route) ?? [])];
    return {
      route,
      queue,
      wildcard,
      handle: (message, sentAs) => this.#handleEvent(sentAs, handlers, message),
    };
  }

  #wildcardOf(route: string): Wildcard | undefined {
    const { wildcards } = this.#options;
    if (wildcards === undefined && natsWildcard(route)) {
      this.logger.warn(`${quote(route)} matches only itself. Set the option \`wildcards\`.`);
    }
    if (!wildcards || route.startsWith("{")) return undefined;
    return wildcards === "nats" ? natsWildcard(route) : redisWildcard(route);
  }

  #read(route: string, body: unknown): IncomingRequest | Promise<IncomingRequest> {
    const value = decode(body, this.#options.deserializer !== undefined);
    const packet = this.deserializer.deserialize(value, { channel: route }) as IncomingRequest;
    return this.#options.deserializer ? Promise.resolve(packet) : packet;
  }

  /** Unlike Nest's `handleEvent`, it waits for the handlers and fails if one does. */
  async #handleEvent(
    route: string,
    handlers: MessageHandler[],
    { body, deliveries }: Message<unknown>,
  ): Promise<void> {
    const packet = this.#read(route, body);
    const data: unknown = (packet instanceof Promise ? await packet : packet).data;
    const context = new HeadraceContext([route, headersOf(body), deliveries]);
    try {
      await this.#start(context, () =>
        handlers.length === 1
          ? runToEnd(handlers[0]!, data, context)
          : runAll(handlers, data, context),
      );
    } finally {
      this.#end(context);
    }
  }

  async #answer(route: string, handler: MessageHandler, body: unknown): Promise<Body | Replies> {
    const reading = this.#read(route, body);
    const request = reading instanceof Promise ? await reading : reading;
    const context = new HeadraceContext([route, headersOf(body), 1]);
    const reply = (packet: WritePacket): Body =>
      encode(Object.assign(packet, { id: request.id }), this.#options.serializer);
    return await this.#start(context, async () => {
      let packet: WritePacket;
      try {
        const response: unknown = await handler(request.data, context);
        if (isObservable(response)) {
          const replies = new Replies(response, reply, () => this.#end(context));
          return replies.takeOnly() ?? replies;
        }
        packet = { response, isDisposed: true };
      } catch (cause) {
        const text = `The exception filter for ${quote(route)} threw: ${messageOf(cause)}`;
        this.#connection.report(new Error(text, { cause }));
        packet = { err: INTERNAL_ERROR, isDisposed: true };
      }
      this.#end(context);
      return reply(packet);
    });
  }

  /** Runs the work inside the hook that a tracer has set, which need not return its outcome. */
  #start<Result>(context: HeadraceContext, work: () => Promise<Result>): Promise<Result> {
    if (this.onProcessingStartHook === this.#defaultStartHook) return work();
    return new Promise((resolve, reject) => {
      const done = (): Promise<void> => work().then(resolve, reject);
      Promise.resolve(this.onProcessingStartHook(this.transportId!, context, done)).catch(reject);
    });
  }

  #end(context: HeadraceContext): void {
    this.onProcessingEndHook?.(this.transportId!, context);
  }
}
