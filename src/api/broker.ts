/** A limit on how often messages start. */
export interface RateLimit {
  /** The most messages that start in any stretch of `perMs`. It is required. */
  max: number;
  /** The length of that stretch. It is required. */
  perMs: number;
}

/** Limits that each lane of a channel has for itself. Messages without a lane have none of them. */
export interface LaneLimits {
  /**
   * The most messages of one lane that run at once, over all subscribers. With 1, they start in order.
   * See docs/lanes.md#order.
   * @defaultValue no limit
   */
  concurrency?: number;
  /**
   * `{ max, perMs }`: how often one lane's messages may start, over all subscribers.
   * @defaultValue no limit
   */
  rate?: RateLimit;
  /**
   * The most messages in one lane. A full lane refuses or holds back only its own sends.
   * @defaultValue no limit
   */
  capacity?: number;
}

/** Settings for the channels whose names match. What it leaves out comes from the broker's options. */
export interface ChannelRule {
  /** The channels that it covers: a name, or a prefix and `*`. It is required. */
  match: string;
  /**
   * The most messages in each channel.
   * @defaultValue the broker's
   */
  capacity?: number;
  /**
   * The most body bytes in each channel.
   * @defaultValue the broker's `maxChannelBytes`
   */
  maxBytes?: number;
  /**
   * How long a message may stay before it expires.
   * @defaultValue the broker's
   */
  ttlMs?: number;
  /**
   * What a full channel does with a new message. `"dropOldest"` makes room by dropping the oldest one
   * that no subscriber holds, even one that waits for its next attempt. If no limit is set, a durable
   * channel then has the default ones of the other channels.
   * @defaultValue `"refuse"`
   */
  overflow?: "refuse" | "dropOldest";
  /**
   * How many attempts a message gets from subscribers that have `ack: true`.
   * @defaultValue 5
   */
  maxDeliveries?: number;
  /**
   * The channel for messages that have failed for good. Without one they are dropped and counted. See
   * docs/jobs.md#dead-letters.
   * @defaultValue `<channel>.failed` on a durable channel; otherwise none
   */
  deadLetter?: string;
  /**
   * `{ firstMs, maxMs }`: the waits between attempts, which double from the first to the longest. A field
   * that you leave out takes its value from the default. `false` retries at once. See docs/jobs.md#retries-and-backoff.
   * @defaultValue from 1 s to 1 h on a durable channel; otherwise `false`
   */
  backoff?: { firstMs?: number; maxMs?: number } | false;
  /**
   * For how long a key stays in use after its message was accepted. It may be 0. See docs/jobs.md#keys.
   * @defaultValue 2 min
   */
  dedupeMs?: number;
  /**
   * Whether the messages are stored on disk. `true` needs `dataDir`. A pattern with `false` leaves
   * out the `<channel>.failed` of a durable channel. See docs/jobs.md#dead-letters.
   * @defaultValue `true` with `dataDir`
   */
  durable?: boolean;
  /**
   * The most messages of each channel that run at once, over all subscribers. See docs/lanes.md#limits.
   * @defaultValue no limit
   */
  concurrency?: number;
  /**
   * `{ max, perMs }`: at most `max` messages of each channel start in any stretch of `perMs`, over all
   * subscribers. See docs/lanes.md#limits.
   * @defaultValue no limit
   */
  rate?: RateLimit;
  /**
   * `{ concurrency, rate, capacity }`: limits that each lane has for itself. See docs/lanes.md#limits.
   * @defaultValue no limits
   */
  lanes?: LaneLimits;
}

/** A client that may connect, and what it may do. See docs/security.md#permissions. */
export interface ClientKey {
  /** The client's public key. It is required. */
  publicKey: string;
  /**
   * Patterns of the names that it may send to.
   * @defaultValue `["*"]`
   */
  send?: readonly string[];
  /**
   * Patterns of the names that it may subscribe to or look into. Write `[]` for a client that only sends.
   * @defaultValue `["*"]`
   */
  subscribe?: readonly string[];
  /**
   * Whether it may purge, pause and resume.
   * @defaultValue `false`
   */
  admin?: boolean;
}

/** The keys of a broker that encrypts its traffic and admits only known clients. */
export interface BrokerSecurity {
  /** The broker's secret key. Clients are given the matching public key as `serverKey`. */
  secretKey: string;
  /** The clients that may connect. A plain string is a public key with the default permissions. */
  clients: readonly (string | ClientKey)[];
}

/** The ports of django-message-broker. See docs/dmb.md. */
export interface DmbOptions {
  /**
   * The address to listen on. Any but loopback needs `insecure`.
   * @defaultValue `"127.0.0.1"`
   */
  host?: string;
  /**
   * The data port. Signalling is on the next one, and 0 picks a free pair.
   * @defaultValue 5556
   */
  port?: number;
  /**
   * How long a subscription lasts unless it is renewed.
   * @defaultValue 24 h
   */
  subscriberTtlMs?: number;
}

/** One socket for plain ZeroMQ programs. It takes either `bind` or `connect`. See docs/zeromq.md. */
export interface ZeromqSocketOptions {
  /** The broker's own socket type: `"pull"` is for PUSH peers, and so on. */
  socket: "pull" | "push" | "sub" | "pub" | "router" | "dealer";
  /** The channel (pull, push), the group (sub, pub) or the responder's name (router, dealer). */
  name: string;
  /** A `tcp://` or `ipc://` address to listen on. Port 0 picks a free port. Any but loopback needs `insecure`. */
  bind?: string;
  /** In place of `bind`: a peer's address. It is tried every 100 ms while there is no connection. */
  connect?: string;
  /**
   * Parses the last frame of each message that comes in as JSON.
   * @defaultValue `false`
   */
  json?: boolean;
  /**
   * For `"router"`: how long a request waits for its reply.
   * @defaultValue 5 s
   */
  timeoutMs?: number;
}

/** An HTTP server for `/metrics` and `/healthz`. See docs/operations.md#metrics. */
export interface MetricsOptions {
  /**
   * The address to listen on. Any but loopback needs `insecure`.
   * @defaultValue `"127.0.0.1"`
   */
  host?: string;
  /**
   * The port to listen on. 0 picks a free one.
   * @defaultValue 9464
   */
  port?: number;
}

/** The HTTP server of the dashboard. See docs/dashboard.md. */
export interface DashboardOptions {
  /**
   * The address to listen on. Any but loopback needs `insecure`.
   * @defaultValue `"127.0.0.1"`
   */
  host?: string;
  /**
   * The port to listen on. 0 picks a free one.
   * @defaultValue 9465
   */
  port?: number;
}

/** How a broker joins others through NATS. See docs/cluster.md. */
export interface ClusterOptions {
  /**
   * The NATS servers' URLs. It is required. `nats://user:password@host` and `nats://token@host` work, and
   * one `tls://` URL requires TLS of every server.
   */
  servers: string | readonly string[];
  /**
   * Brokers with the same name form one cluster. It starts the name of every NATS subject and stream.
   * @defaultValue `"headrace"`
   */
  name?: string;
  /**
   * Patterns of the channels that are one queue for the whole cluster, held in JetStream. Process channels
   * never match. See docs/cluster.md#cluster-channels.
   */
  channels?: readonly string[];
  /**
   * How many copies of each cluster channel JetStream keeps. A higher number applies at a channel's next
   * use, and a lower one never does.
   * @defaultValue 3 on a NATS cluster; 1 on a lone server
   */
  replicas?: number;
  /** The path of a NATS credentials file. It is read again for each connection, so you can rotate it. */
  credentials?: string;
  /** Passed to the NATS client's `connect`: `user`, `pass`, `token`, `tls`, `authenticator` and so on. */
  nats?: Record<string, unknown>;
}

/** The options of `Broker.start`. They are fixed once it has started. */
export interface BrokerOptions {
  /**
   * One address or several: `tcp://host:port`, `tcp://[::1]:port` or `ipc://path`, which is a Unix socket,
   * or on Windows leads to a named pipe. Port 0 picks a free port. With no address, only clients from
   * `broker.connect()` can connect.
   */
  listen?: string | readonly string[];
  /** A folder for the broker's files. With it, named channels outlast the process. See docs/durability.md. */
  dataDir?: string;
  /**
   * When a send to a durable channel is confirmed. With `"always"` it has been synced to the disk. With
   * `"periodic"` it has been written, and is synced within a second. It needs `dataDir`.
   * @defaultValue `"always"`
   */
  sync?: "always" | "periodic";
  /** Settings for particular channels. The first rule that matches applies. See docs/api.md#rules. */
  channels?: readonly ChannelRule[];
  /**
   * How long a message may stay in a channel before it expires. Every TTL may be `Infinity`.
   * @defaultValue 60 s; no limit on a durable channel
   */
  ttlMs?: number;
  /**
   * How long a channel stays in a group, unless `groupAdd` renews it.
   * @defaultValue 24 h
   */
  groupTtlMs?: number;
  /**
   * The most messages in one channel, counting those that are delayed or with a subscriber.
   * @defaultValue 100,000; no limit on a durable channel
   */
  capacity?: number;
  /**
   * The most body bytes in one channel.
   * @defaultValue 64 MiB; no limit on a durable channel
   */
  maxChannelBytes?: number;
  /**
   * The most memory for messages and bookkeeping in the whole broker. It must be at least 1 MiB. The
   * bodies in a durable channel's backlog stay on disk, and do not count.
   * @defaultValue 1 GiB
   */
  maxMemoryBytes?: number;
  /**
   * The most bytes of stored messages, over all durable channels. It needs `dataDir`, and must be at least
   * 1 MiB. See docs/guarantees.md#limits.
   * @defaultValue 10 GiB; twice `maxMemoryBytes` if that is more
   */
  maxDiskBytes?: number;
  /**
   * The largest body, once encoded. It can be raised to 256 MiB.
   * @defaultValue 4 MiB
   */
  maxMessageBytes?: number;
  /**
   * How much one client may have sent that is not yet confirmed. It must be from 64 KiB to 1 GiB, and at
   * least four times `maxMessageBytes`. The default rises to meet that.
   * @defaultValue 64 MiB
   */
  maxOutboxBytes?: number;
  /**
   * The most clients at once.
   * @defaultValue 10,000
   */
  maxClients?: number;
  /**
   * The most channels at once.
   * @defaultValue 10,000,000
   */
  maxChannels?: number;
  /**
   * The most groups at once.
   * @defaultValue 10,000,000
   */
  maxGroups?: number;
  /**
   * The most members, over all groups.
   * @defaultValue 10,000,000
   */
  maxMemberships?: number;
  /**
   * The most subscriptions, over all clients.
   * @defaultValue 10,000,000
   */
  maxSubscriptions?: number;
  /**
   * How long the broker keeps a client's link after its connection breaks. A client that is back within
   * this time loses nothing.
   * @defaultValue 2 s
   */
  graceMs?: number;
  /**
   * How long a remote client may be silent, as it is while its event loop is blocked, before the broker
   * ends its link. It must be at least 1 s.
   * @defaultValue 30 s
   */
  silenceMs?: number;
  /**
   * After a restart, how long a stored job waits for the remote worker that was running it. With 0, it
   * starts again at once. See docs/jobs.md#deploys-and-restarts.
   * @defaultValue 5 s
   */
  reclaimMs?: number;
  /**
   * For how many microseconds, up to 1,000, the broker polls for input before it sleeps. That shortens
   * round trips and costs CPU time. It polls only while input keeps coming that soon, and never with 0.
   * @defaultValue 60, or 0 with one core or a CPU quota
   */
  busyPollUs?: number;
  /** `{ secretKey, clients }`: encrypts the traffic, and admits only the listed keys. See docs/security.md. */
  security?: BrokerSecurity;
  /**
   * Allows a listener beyond loopback that has no keys, which anyone who can reach it may then use.
   * @defaultValue `false`
   */
  insecure?: boolean;
  /**
   * The file permissions of Unix sockets. On Windows, one that admits other users is refused.
   * @defaultValue `0o600`
   */
  ipcMode?: number;
  /** Opens the ports of django-message-broker, for its Python clients. See docs/dmb.md. */
  dmb?: DmbOptions;
  /** Sockets through which plain ZeroMQ programs reach channels, groups and responders. See docs/zeromq.md. */
  zeromq?: readonly ZeromqSocketOptions[];
  /** Serves `/metrics` for Prometheus, and `/healthz`. See docs/operations.md#metrics. */
  metrics?: MetricsOptions;
  /** Serves a web page that shows the broker, at `broker.dashboardUrl`. See docs/dashboard.md. */
  dashboard?: DashboardOptions;
  /** Joins other brokers through NATS. See docs/cluster.md. */
  cluster?: ClusterOptions;
}

/** The result of a health check. See docs/operations.md#health. */
export interface BrokerHealth {
  /** Whether the broker, its sockets, its disk and its cluster all work. */
  healthy: boolean;
  /** A sentence for each problem. It is empty when the broker is healthy. */
  reasons: string[];
}

/** What a warning is about. See docs/operations.md#warnings. */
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
  | "zeromq.dropped"
  | "zeromq.refused"
  | "zeromq.unreachable"
  | "takeoverFailed"
  | "socket.restored"
  | "socket.lost"
  | "uncrossed"
  | "cluster.away"
  | "cluster.error"
  | "storage.full"
  | "storage.failed"
  | "storage.stuck"
  | "storage.nearLimit"
  | "storage.lowSpace"
  | "storage.unreadable"
  | "storage.damaged";

/** A summary of losses or faults. Each kind comes at most once in 10 s. */
export interface BrokerWarning extends Error {
  /** What it is about. */
  readonly kind: WarningKind;
  /** How many since the last warning of this kind; for "slowConsumer", how many channels. */
  readonly count: number;
  /** Up to five channels that are full or behind, where any are known. */
  readonly channels: readonly string[];
}

/** A broker's events, with their listeners' arguments. */
export interface BrokerEvents {
  /** Messages were dropped, refused or expired, a consumer is slow, or something else needs attention. */
  warning: [warning: BrokerWarning];
}
