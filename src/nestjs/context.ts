import { BaseRpcContext, RpcException } from "@nestjs/microservices";
import { messageOf } from "../api/errors";

/** The headers of a `NatsRecord`, read as NATS's are. */
export interface HeadraceHeaders extends Iterable<[string, string[]]> {
  /** The first value, or an empty string. */
  get(key: string): string;
  /** Whether the header was sent. */
  has(key: string): boolean;
  /** The headers' names. */
  keys(): string[];
  /** Every value of one header. */
  values(key: string): string[];
}

type Arguments = [
  pattern: string,
  headers: HeadraceHeaders | undefined,
  deliveries: number,
  metadata?: Record<string, string>,
];

/** Aborts with `source`, but with an `RpcException`, which is the one kind of error that Nest does not log. */
function quietSignal(source: AbortSignal): AbortSignal {
  const controller = new AbortController();
  const abort = (): void => {
    const cause: unknown = source.reason;
    controller.abort(Object.assign(new RpcException(messageOf(cause)), { cause }));
  };
  if (source.aborted) abort();
  else source.addEventListener("abort", abort);
  return controller.signal;
}

/** What `@Ctx()` gives. It has the methods of `RedisContext` and `NatsContext`. */
export class HeadraceContext extends BaseRpcContext<Arguments> {
  readonly #source: { readonly signal: AbortSignal } | undefined;
  #signal: AbortSignal | undefined;

  /** `source.signal` is read at the first `getSignal`. Without a source, the signal never aborts. */
  constructor(args: Arguments, source?: { readonly signal: AbortSignal }) {
    super(args);
    this.#source = source;
  }

  /**
   * Throws if a handler took the signal, and it has aborted.
   * @internal
   */
  static throwIfStopped(context: HeadraceContext): void {
    context.#signal?.throwIfAborted();
  }

  /** The pattern that the message was sent with. An object is given as JSON. */
  getPattern(): string {
    return this.args[0];
  }

  /** The same as `getPattern`. */
  getChannel(): string {
    return this.args[0];
  }

  /** The same as `getPattern`. */
  getSubject(): string {
    return this.args[0];
  }

  /** The headers, if it was sent as a `NatsRecord` with some. */
  getHeaders(): HeadraceHeaders | undefined {
    return this.args[1];
  }

  /** 1 the first time, and one more each time that a queue's event is tried again. */
  getDeliveries(): number {
    return this.args[2];
  }

  /**
   * Aborts when the work is no longer wanted from this server. Its reason is an `RpcException`, whose
   * `cause` says why. See docs/nestjs.md#stopping-a-handler.
   */
  getSignal(): AbortSignal {
    return (this.#signal ??= quietSignal(this.#source?.signal ?? new AbortController().signal));
  }

  /** What the client's dispatch hook added to the packet, from Nest 12 on. */
  getMetadata(): Record<string, string> | undefined {
    return this.args[3];
  }
}
