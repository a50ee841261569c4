import type { BrokerEvents, BrokerHealth, BrokerOptions } from "./broker";
import type { AnyChannels } from "./channel-map";
import type { Client, ConnectOptions } from "./client";
import type { Listenable } from "./listenable";
import type { BrokerStats } from "./stats";

/** The options of `Broker.startOrJoin`. Every process gives the same ones. */
export interface SharedBrokerOptions extends BrokerOptions {
  /** At least one address, and none with port 0, since the next host must listen on the same. */
  listen: string | readonly string[];
}

/** The broker that this process hosts. Each member is that of `Broker`. */
export interface HostedBroker {
  /** The addresses that it listens on. */
  readonly endpoints: readonly string[];
  /** The address of each socket of the `zeromq` option. */
  readonly zeromqEndpoints: readonly string[];
  /** With the `metrics` option: the address of `/metrics`. */
  readonly metricsUrl: string | undefined;
  /** With the `dashboard` option: the page's address. Each host has a token of its own. */
  readonly dashboardUrl: string | undefined;
  /** Reads the counters. */
  stats(): Promise<BrokerStats>;
  /** Gives the counters as Prometheus text. */
  metrics(): Promise<string>;
  /** Checks the broker, its sockets, its disk and its cluster. It never rejects. */
  health(): Promise<BrokerHealth>;
}

/** `warning` has the broker's warnings while this process hosts it, and "takeoverFailed". */
export interface SharedBrokerEvents extends BrokerEvents {
  /** This process hosts the broker. A listener that is added while it does is called too. */
  host: [broker: HostedBroker];
}

/** One process's share in a broker that any of several may host. See docs/shared-broker.md. */
export interface SharedBroker extends Listenable<SharedBrokerEvents>, AsyncDisposable {
  /** Whether the broker runs in this process. */
  readonly isHost: boolean;
  /** The broker, while it runs in this process. */
  readonly broker: HostedBroker | undefined;
  /** A client that uses the socket, on the host too, so that it outlives a takeover. */
  connect<Channels = AnyChannels>(options?: ConnectOptions): Promise<Client<Channels>>;
  /**
   * Closes the clients from `connect`, and rejects as they do; then leaves the broker to another
   * process. They get `timeoutMs`, by default 1,000, to finish their handlers.
   */
  close(options?: { timeoutMs?: number }): Promise<void>;
}
