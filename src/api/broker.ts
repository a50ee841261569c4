/** Settings for the channels whose names match. What it leaves out comes from the broker's options. */
export interface ChannelRule {
  /** A name, or a prefix and `*`. */
  match: string;
  capacity?: number;
  maxBytes?: number;
  ttlMs?: number;
  /** Default "refuse". */
  overflow?: "refuse" | "dropOldest";
  /** With `ack: true`. Default 5. */
  maxDeliveries?: number;
  /**
   * The channel for messages that have failed for good. Without one they are dropped, but those of a
   * durable channel go to `<channel>.failed`.
   */
  deadLetter?: string;
  /**
   * The waits between attempts. They double from `firstMs` (default 1 s) to `maxMs` (default 1 h), and
   * each is between half and all of that. A durable channel has them by default, and others do not.
   */
  backoff?: { firstMs?: number; maxMs?: number } | false;
  /** For how long after a keyed send the same key is a duplicate. Default 2 minutes. */
  dedupeMs?: number;
  /** Whether its messages are stored. True by default with `dataDir`, which it needs. */
  durable?: boolean;
}

export interface ClientKey {
  publicKey: string;
  /** Patterns of the names that it may send to. Default: all. */
  send?: readonly string[];
  /** Patterns of the names that it may subscribe to. Default: all. */
  subscribe?: readonly string[];
  /** Whether it may purge. Default false. */
  admin?: boolean;
}

export interface BrokerSecurity {
  secretKey: string;
  /** The keys that may connect. A plain string is a public key with the defaults. */
  clients: readonly (string | ClientKey)[];
}

/** The ports of django-message-broker. See docs/dmb.md. */
export interface DmbOptions {
  /** Default "127.0.0.1". Any but loopback needs `insecure`. */
  host?: string;
  /** The data port; signalling is on the next. Default 5556, and 0 picks a free pair. */
  port?: number;
  /** How long a subscription lasts unless it is renewed. Default one day. */
  subscriberTtlMs?: number;
}

/** An HTTP server for `/metrics` and `/healthz`. See docs/operations.md. */
export interface MetricsOptions {
  /** Default "127.0.0.1". Any but loopback needs `insecure`. */
  host?: string;
  /** Default 9464, and 0 picks a free port. */
  port?: number;
}

export interface ClusterOptions {
  /** NATS servers, such as `nats://10.0.0.1:4222`. */
  servers: string | readonly string[];
  /** Brokers with the same name form one cluster. Default "headrace". */
  name?: string;
  /** Patterns of the channels that are one queue for the whole cluster, held in JetStream. */
  channels?: readonly string[];
  /** JetStream's copies of each such channel. Default: 3 on a NATS cluster, and 1 on a lone server. */
  replicas?: number;
  /** The path of a NATS credentials file. */
  credentials?: string;
  /** Passed to the NATS client's `connect`: `user`, `pass`, `token`, `tls`, `authenticator`, … */
  nats?: Record<string, unknown>;
}

/** docs/api.md gives the defaults. */
export interface BrokerOptions {
  /** tcp:// and ipc:// addresses. With none, the broker serves embedded clients only. */
  listen?: string | readonly string[];
  /** A folder for the broker's files. With it, named channels outlast the process. */
  dataDir?: string;
  /**
   * When a send to a durable channel is confirmed. With "always", the default, it has been synced to
   * the disk. With "periodic" it has been written, and is synced within a second.
   */
  sync?: "always" | "periodic";
  ttlMs?: number;
  groupTtlMs?: number;
  capacity?: number;
  maxChannelBytes?: number;
  maxMemoryBytes?: number;
  maxMessageBytes?: number;
  /** The first rule that matches applies. */
  channels?: readonly ChannelRule[];
  security?: BrokerSecurity;
  /** Allows a listener beyond loopback without `security`. */
  insecure?: boolean;
  /** The permissions of ipc sockets. */
  ipcMode?: number;
  /** How long a link outlives a broken connection. */
  graceMs?: number;
  /** How long a connected client may be silent. */
  silenceMs?: number;
  maxOutboxBytes?: number;
  maxClients?: number;
  maxChannels?: number;
  maxGroups?: number;
  maxMemberships?: number;
  maxSubscriptions?: number;
  dmb?: DmbOptions;
  metrics?: MetricsOptions;
  /** Joins other brokers through NATS. See docs/cluster.md. */
  cluster?: ClusterOptions;
}

export interface BrokerHealth {
  healthy: boolean;
  /** Why not. Empty when it is healthy. */
  reasons: string[];
}

/** docs/operations.md describes each kind. */
export type WarningKind =
  | "dropped"
  | "refused"
  | "expired"
  | "deadLettered"
  | "slowConsumer"
  | "clientsLost"
  | "unauthorized"
  | "protocolErrors"
  | "dmb.malformed"
  | "dmb.refused"
  | "dmb.undeliverable"
  | "takeoverFailed"
  | "uncrossed"
  | "cluster.away"
  | "cluster.error"
  | "storage.full"
  | "storage.failed"
  | "storage.stuck";

export interface BrokerWarning extends Error {
  readonly kind: WarningKind;
  /** How many since the last warning of this kind; for "slowConsumer", how many channels. */
  readonly count: number;
  /** Up to five channels that are full or behind, where any are known. */
  readonly channels: readonly string[];
}

export interface BrokerEvents {
  warning: [warning: BrokerWarning];
}
