export interface ChannelInfo {
  name: string;
  /** Messages held, those in flight and those delayed included. */
  depth: number;
  inFlight: number;
  /** Those that wait for their `delayMs` or their next attempt. Absent if there are none. */
  delayed?: number;
  bytes: number;
  subscribers: number;
  /** Of the oldest message that is not delayed, or 0. */
  oldestAgeMs: number;
}

export interface ChannelPage {
  channels: ChannelInfo[];
  /** Undefined on the last page. */
  cursor: number | undefined;
}

export interface GroupPage {
  groups: { name: string; members: number }[];
  /** Undefined on the last page. */
  cursor: number | undefined;
}

/** Always: accepted = queued + inFlight + consumed + expired + dropped + purged. */
export interface Stats {
  clients: number;
  channels: number;
  groups: number;
  memberships: number;
  subscriptions: number;
  memoryBytes: number;
  waiting: number;
  queued: number;
  inFlight: number;
  /** Of `queued`, those that wait for their `delayMs` or for their next attempt. */
  delayed: number;
  accepted: number;
  consumed: number;
  expired: number;
  dropped: number;
  purged: number;
  delivered: number;
  returned: number;
  redelivered: number;
  deadLettered: number;
  missed: number;
  unheard: number;
  refused: number;
  /** Sends that queued nothing, because their key was in use. */
  duplicates: number;
  uncrossed: number;
  repliesDropped: number;
  resumed: number;
  clientsLost: number;
  protocolErrors: number;
  failedHandshakes: number;
  unauthorized: number;
  bytesIn: number;
  bytesOut: number;
}

export interface ClusterStats {
  /** Whether NATS is connected. */
  connected: boolean;
  /** The other brokers that have been heard from lately. */
  brokers: number;
  disconnects: number;
  /** These five count what this broker did with the messages of cluster channels. */
  stored: number;
  consumed: number;
  expired: number;
  dropped: number;
  deadLettered: number;
}

/** docs/dmb.md describes each counter. */
export interface DmbStats {
  connections: number;
  subscribers: number;
  malformed: number;
  refused: number;
  undeliverable: number;
  stalls: number;
}

/** The data directory and its disk. */
export interface StorageStats {
  /** Whether durable sends are refused until there is room on the disk. */
  full: boolean;
  /** Whether a write or a sync has failed. Durable sends are then refused until a restart. */
  failed: boolean;
  /** The size of the files. It may be a second old. */
  fileBytes: number;
  /** For how long the disk has been at its present piece of work, or 0. */
  busyMs: number;
  /** Transactions written. Each holds all that came during the one before. */
  commits: number;
  /** Times that commits were synced to the disk. */
  syncs: number;
  /** Transactions that could not be stored. */
  failedCommits: number;
}

export interface BrokerStats extends Stats {
  /** With the `dataDir` option. */
  storage?: StorageStats;
  /** With the `dmb` option. */
  dmb?: DmbStats;
  /** With the `cluster` option. */
  cluster?: ClusterStats;
}
