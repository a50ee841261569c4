import { SessionClient } from "../client/client";
import { clientOptions, closeOptions } from "../client/options";
import type { SessionOptions } from "../client/session";
import type { AnyChannels, Client, ClientOptions, Stats } from "../client/types";
import { HeadraceError } from "../errors";
import { parseOptions } from "../validation";
import { EmbeddedTransport } from "./embedded-transport";
import { resolveListener, startFailure } from "./listeners";
import { loadAddon, type NativeBroker, type NativeSettings, nativeSettings } from "./native";
import { type BrokerOptions, brokerOptions } from "./options";

const OBSERVER: SessionOptions = { timeoutMs: 5000, observer: true };
const running = new Set<NativeBroker>();

/** No thread may run on while the process is taken apart, and no socket file be left behind. */
function stopAllNow(): void {
  for (const native of running) native.stopNow();
}

/** A broker on a thread of its own. Its queues live in memory, and end with it. */
export class Broker implements AsyncDisposable {
  /** The addresses that it listens on, with the real ports. */
  readonly endpoints: readonly string[];

  readonly #native: NativeBroker;
  readonly #transport = new EmbeddedTransport((port, frame) => this.#native.submit(port, frame));
  readonly #clients = new Set<SessionClient>();
  readonly #ended: Promise<void>;
  #observer!: SessionClient;
  #closing: Promise<void> | undefined;

  private constructor(settings: NativeSettings) {
    let ended: () => void;
    this.#ended = new Promise((resolve) => (ended = resolve));
    this.#native = loadAddon().start(
      settings,
      (frames) => this.#transport.receive(frames),
      (failure) => {
        running.delete(this.#native);
        if (running.size === 0) process.off("exit", stopAllNow);
        const reason = failure ? `The broker failed: ${failure}` : "The broker has closed.";
        if (failure) process.emitWarning(reason, "HeadraceWarning");
        this.#closing ??= Promise.resolve();
        this.#transport.end(reason);
        ended();
      },
    );
    if (running.size === 0) process.on("exit", stopAllNow);
    running.add(this.#native);
    this.endpoints = this.#native.endpoints;
  }

  static async start(options?: BrokerOptions): Promise<Broker> {
    const resolved = parseOptions(brokerOptions, options, "broker");
    const mayBePublic = resolved.insecure || resolved.security !== undefined;
    const listen = await Promise.all(
      resolved.listen.map((url) => resolveListener(url, mayBePublic)),
    );
    let broker: Broker;
    try {
      broker = new Broker(nativeSettings(resolved, listen));
    } catch (error) {
      throw startFailure(error);
    }
    try {
      broker.#observer = await SessionClient.open(broker.#transport, OBSERVER);
    } catch (error) {
      broker.#native.stop();
      throw error;
    }
    return broker;
  }

  /** A client in this process, with no socket in between. It closes with the broker. */
  async connect<Channels = AnyChannels>(options?: ClientOptions): Promise<Client<Channels>> {
    this.#requireOpen();
    const parsed = parseOptions(clientOptions, options, "connect");
    const client = await SessionClient.open(this.#transport, parsed);
    this.#clients.add(client);
    void SessionClient.sessionOf(client).closed.then(() => this.#clients.delete(client));
    return client.typed();
  }

  async stats(): Promise<Stats> {
    this.#requireOpen();
    return this.#observer.stats();
  }

  /** Closes its embedded clients, and rejects as they do; then stops. */
  async close(options?: { timeoutMs?: number }): Promise<void> {
    const parsed = parseOptions(closeOptions, options, "close");
    if (this.#closing) return this.#closing.catch(() => {});
    return (this.#closing = this.#close(parsed));
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #close(options: { timeoutMs?: number }): Promise<void> {
    const clients = [...this.#clients, this.#observer];
    const outcomes = await Promise.allSettled(clients.map((client) => client.close(options)));
    this.#native.stop();
    await this.#ended;
    for (const outcome of outcomes) if (outcome.status === "rejected") throw outcome.reason;
  }

  #requireOpen(): void {
    if (this.#closing) throw new HeadraceError("CLOSED", "The broker is closed. Start a new one.");
  }
}
