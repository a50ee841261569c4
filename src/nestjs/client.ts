import { Logger } from "@nestjs/common";
import {
  ClientProxy,
  type PacketId,
  type ReadPacket,
  type WritePacket,
} from "@nestjs/microservices";
import { Observable } from "rxjs";
import type { Client } from "../api/client";
import { HeadraceError } from "../api/errors";
import { DEFAULT_TIMEOUT_MS } from "../client/options";
import { parseOptions } from "../util/checks";
import { startTimeout } from "../util/deadline";
import { Connection } from "./connection";
import { Names } from "./names";
import {
  clientOptions,
  type HeadraceClientOptions,
  type HeadraceEvents,
  type HeadraceStatus,
} from "./options";
import { decode, encode } from "./packets";
import { Request } from "./request";

const isNil = (value: unknown): boolean => value === undefined || value === null;

/** A Nest client that sends requests and events through a broker. Give it as `customClass`. */
export class HeadraceClient extends ClientProxy {
  /** Enumerable, because Nest 10 takes two modules for one if their clients look the same. */
  private readonly options: HeadraceClientOptions;
  readonly #names: Names;
  readonly #connection: Connection;
  /** The callbacks of the requests that have not ended. */
  readonly #unanswered = new Set<(packet: WritePacket) => void>();
  #lastId = 0;

  constructor(options?: HeadraceClientOptions) {
    super();
    const parsed = parseOptions(clientOptions, options, "HeadraceClient");
    const logger = new Logger(HeadraceClient.name);
    this.options = parsed;
    this.#names = new Names(parsed.prefix);
    this.#connection = new Connection(parsed, (error) => logger.error(error.message));
    this.#limitOutages(parsed.timeoutMs ?? DEFAULT_TIMEOUT_MS);
    this.initializeSerializer(parsed);
    this.initializeDeserializer(parsed);
  }

  /** The state of the connection, now and whenever it changes. */
  override get status(): Observable<HeadraceStatus> {
    return this.#connection.status;
  }

  /** Connects, unless it has. The first `send` or `emit` does so too. */
  connect(): Promise<Client> {
    return this.#connection.open();
  }

  /** Waits until the broker has what was emitted, and disconnects. */
  close(): Promise<void> {
    return this.#connection.close();
  }

  /** Listens to an event of the connection. */
  override on<Event extends keyof HeadraceEvents>(
    event: Event,
    callback: HeadraceEvents[Event],
  ): void {
    this.#connection.events.on(event, callback);
  }

  /** The Headrace client beneath. It throws unless connected. */
  unwrap<Unwrapped = Client>(): Unwrapped {
    return this.#connection.unwrap() as Unwrapped;
  }

  /* eslint-disable @typescript-eslint/no-explicit-any -- Nest's own signatures */

  /** Makes a request for each subscriber. Unsubscribing cancels it. */
  override send<Result = any, Input = any>(pattern: any, data: Input): Observable<Result> {
    if (isNil(pattern) || isNil(data)) return super.send(pattern, data);
    // Once connected, Nest's own chain of operators would only add to the cost.
    return new Observable((observer) =>
      this.#connection.client
        ? this.publish(this.#packet(pattern, data), this.createObserver(observer))
        : super.send<Result>(pattern, data).subscribe(observer),
    );
  }

  /** Sends an event at once. The result completes when the broker has it. */
  override emit<Result = any, Input = any>(pattern: any, data: Input): Observable<Result> {
    if (isNil(pattern) || isNil(data)) return super.emit(pattern, data);
    const packet = this.#packet(pattern, data);
    const sent = this.#connection.client
      ? this.dispatchEvent<Result>(packet)
      : this.connect().then(() => this.dispatchEvent<Result>(packet));
    let isObserved = false;
    sent.catch((error: Error) => isObserved || this.#connection.report(error));
    return new Observable((observer) => {
      isObserved = true;
      sent.then(
        (result) => {
          observer.next(result);
          observer.complete();
        },
        (error) => observer.error(error),
      );
      return () => (isObserved = false);
    });
  }

  /* eslint-enable @typescript-eslint/no-explicit-any */

  protected dispatchEvent<Result>(packet: ReadPacket): Promise<Result> {
    try {
      const group = this.#names.group(this.#routeOf(packet));
      const body = encode(packet, this.options.serializer);
      return this.#connection.unwrap().groupSend(group, body) as Promise<Result>;
    } catch (error) {
      return Promise.reject(error);
    }
  }

  protected publish(packet: ReadPacket, callback: (packet: WritePacket) => void): () => void {
    try {
      const route = this.#routeOf(packet);
      const { serializer } = this.options;
      // The broker matches replies to requests, so only a serializer has any use for a costly UUID.
      if (serializer) this.assignPacketId(packet);
      else (packet as ReadPacket & PacketId).id = String(++this.#lastId);
      const body = encode(packet, serializer);
      const request = new Request(this.#connection.unwrap(), this.#names, route, body);
      this.#read(request, callback).catch((err: unknown) => callback({ err }));
      this.#unanswered.add(callback);
      return () => {
        this.#unanswered.delete(callback);
        request.cancel();
      };
    } catch (err) {
      callback({ err });
      return () => {};
    }
  }

  /** Requests have no timeout, so they would wait for ever for a broker that does not come back. */
  #limitOutages(timeoutMs: number): void {
    let cancelTimeout: (() => void) | undefined;
    this.status.subscribe((status) => {
      cancelTimeout?.();
      if (status !== "reconnecting") return;
      // Those that are made from now on never leave, and time out by themselves.
      const callbacks = [...this.#unanswered];
      const text = `The broker has been gone for ${timeoutMs} ms. The handler may have done the work.`;
      cancelTimeout = startTimeout(timeoutMs, () => {
        for (const callback of callbacks)
          callback({ err: new HeadraceError("OUTCOME_UNKNOWN", text) });
      });
    });
  }

  /** Version 12 has `createPacket`, which lets a tracer add to the packet. */
  #packet(pattern: unknown, data: unknown): ReadPacket {
    const base = this as { createPacket?(pattern: unknown, data: unknown): ReadPacket };
    return base.createPacket?.(pattern, data) ?? { pattern, data };
  }

  #routeOf({ pattern }: ReadPacket): string {
    return String(this.normalizePattern(pattern as string));
  }

  async #read(request: Request, callback: (packet: WritePacket) => void): Promise<void> {
    const isCustom = this.options.deserializer !== undefined;
    let step;
    try {
      step = await request.next();
    } catch (error) {
      step = await request.tryWildcard(error);
    }
    for (; !step.done; step = await request.next()) {
      const reading = this.deserializer.deserialize(decode(step.value, isCustom));
      const reply = (isCustom ? await reading : reading) as WritePacket;
      callback(reply);
      if (reply.isDisposed || reply.err) return;
    }
    callback({ isDisposed: true });
  }
}
