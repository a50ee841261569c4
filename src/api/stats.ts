import type { Limit } from "./jobs";

/** One row of `listChannels`. */
export interface ChannelInfo {
  /** The channel's name. */
  name: string;
  /** All of its messages, those that are in flight or delayed included. */
  depth: number;
  /** Messages that a subscriber holds and has not finished. */
  inFlight: number;
  /** Messages that wait for their `delayMs` or their next attempt. It is absent if there are none. */
  delayed?: number;
  /** The size of its messages' bodies. */
  bytes: number;
  /** How many subscribers it has. */
  subscribers: number;
  /** The age of the oldest message that is not delayed, or 0. */
  oldestAgeMs: number;
  /** Whether `pause` has stopped its deliveries. It is enumerable only while it is true. */
  paused: boolean;
  /** How many lanes have messages in it. It is absent if there are none. */
  lanes?: number;
  /** Queued messages that a pause or a limit keeps from starting now. It is absent if there are none. */
  heldBack?: number;
  /** With `heldBack`: what holds back most of them. */
  heldBackBy?: Limit;
}

/** What `listChannels` resolves to. */
export interface ChannelPage {
  /** In no particular order. */
  channels: ChannelInfo[];
  /** Pass it back for the next page. It is undefined on the last one. */
  cursor: number | undefined;
}

/** What `listGroups` resolves to. */
export interface GroupPage {
  /** Each group's name and its number of members, in no particular order. */
  groups: { name: string; members: number }[];
  /** Pass it back for the next page. It is undefined on the last one. */
  cursor: number | undefined;
}

/**
 * The whole broker's counters. Those up to `delayed` describe the present, and the rest are totals since
 * its start. At all times, accepted = queued + inFlight + consumed + expired + dropped + purged.
 */
export interface Stats {
  /** Clients now, counting those whose connection broke within `graceMs`. */
  clients: number;
  /** Channels that now have messages, subscribers or sends that wait for room, or are paused. */
  channels: number;
  /** Groups that now have members. A `subscribeGroup` is not a member. */
  groups: number;
  /** Members now, over all groups. */
  memberships: number;
  /** Subscriptions of every kind now, responders included. */
  subscriptions: number;
  /** The memory that now counts against `maxMemoryBytes`. */
  memoryBytes: number;
  /** Messages that now wait for room in a channel, or are being stored. They are not yet accepted. */
  waiting: number;
  /** Messages that are now in a channel and not with a subscriber, delayed ones included. */
  queued: number;
  /** Messages that a subscriber now holds and has not finished. */
  inFlight: number;
  /** Of `queued`, those that wait for their `delayMs` or for their next attempt. */
  delayed: number;
  /** Messages that the broker has taken in, or loaded from its data directory. */
  accepted: number;
  /** Messages that were handed to the application or, with `ack`, acknowledged. */
  consumed: number;
  /** Messages that were removed because their TTL ended. */
  expired: number;
  /** Messages that were lost in any other way. See docs/guarantees.md#where-messages-are-dropped. */
  dropped: number;
  /** Messages that a purge, a `remove` or a replacement removed. */
  purged: number;
  /** Times that a message was sent to a subscriber, repeats included. */
  delivered: number;
  /** Messages that a subscriber had fetched ahead, and gave back before the application saw them. */
  returned: number;
  /** Deliveries that followed a failed attempt. */
  redelivered: number;
  /** Messages that were moved to a dead-letter channel. */
  deadLettered: number;
  /** Copies of group messages that a member lost because it was full. They also count as accepted and dropped. */
  missed: number;
  /** Messages to a group that had no member and no subscriber. They do not count as accepted. */
  unheard: number;
  /** Messages that the broker did not accept, such as those for a full channel. Their senders were told. */
  refused: number;
  /** Sends that queued nothing, because their key was in use. */
  duplicates: number;
  /** In a cluster, group messages that may not have reached another broker. See docs/cluster.md#when-nats-is-unreachable. */
  uncrossed: number;
  /** Replies whose caller had disconnected, given up or fallen too far behind. */
  repliesDropped: number;
  /** Times that a client came back from a broken connection in time to lose nothing. */
  resumed: number;
  /** Clients that ended without `close`: they did not come back in time, fell silent or broke the protocol. */
  clientsLost: number;
  /** Times that a client broke the protocol, or spoke another version of it. */
  protocolErrors: number;
  /** Connections that ended before their first frame, such as one with an unlisted key or an HTTP request. */
  failedHandshakes: number;
  /** Keys and operations that were denied. */
  unauthorized: number;
  /** Bytes received from clients, embedded ones included. */
  bytesIn: number;
  /** Bytes sent to clients, embedded ones included. */
  bytesOut: number;
}

/** One broker's part in its cluster. The broker's other counters leave out cluster channels. */
export interface ClusterStats {
  /** Whether this broker is connected to NATS. */
  connected: boolean;
  /** The other brokers that it has heard from in the last 4 s. */
  brokers: number;
  /** Times that it lost its connection to NATS. */
  disconnects: number;
  /** Messages that it stored in cluster channels. */
  stored: number;
  /** Messages of cluster channels that its subscribers finished. */
  consumed: number;
  /** Messages of cluster channels that it removed because their TTL ended. */
  expired: number;
  /** Messages of cluster channels that it dropped. */
  dropped: number;
  /** Messages of cluster channels that it moved to a dead-letter channel. */
  deadLettered: number;
}

/** The ports of django-message-broker. */
export interface DmbStats {
  /** Connections now. Each client has two. */
  connections: number;
  /** Subscribers now. */
  subscribers: number;
  /** Messages that broke the protocol, and connections that were closed for breaking it or a limit. */
  malformed: number;
  /** Well-formed commands that failed, and connections that were turned away. */
  refused: number;
  /** Attempts to deliver a body that DMB cannot carry. */
  undeliverable: number;
  /** Times that a connection fell behind. */
  stalls: number;
}

/** The sockets of the `zeromq` option, all together. */
export interface ZeromqStats {
  /** Peers that have finished their handshake and are still connected. */
  connections: number;
  /** Whole messages from peers, subscriptions included. */
  received: number;
  /** Messages that were written to peers. */
  sent: number;
  /** Messages that the gateway could not pass on, in either direction. All that was unread on a broken connection counts as one. */
  dropped: number;
  /** Connections that were turned away or cut, such as that of a peer of the wrong type. */
  refused: number;
}

/** The data directory and its disk. */
export interface StorageStats {
  /** Whether durable sends are refused until there is room on the disk. */
  full: boolean;
  /** Whether a write or a sync has failed. Durable sends are then refused until a restart. */
  failed: boolean;
  /** The size of the stored messages, as they count against `maxDiskBytes`. */
  storedBytes: number;
  /** The limit on `storedBytes`. */
  maxDiskBytes: number;
  /** The size of the files. It may be a second old. */
  fileBytes: number;
  /** For how long the disk has been at its present write, sync or read, or 0. */
  busyMs: number;
  /** Transactions written. Each holds all that came during the one before. */
  commits: number;
  /** Times that commits were synced to the disk. */
  syncs: number;
  /** Transactions that could not be stored. */
  failedCommits: number;
  /** Blocks of bodies that were read back from the disk. Consumers that keep up cause none. */
  reads: number;
  /** Messages that were found damaged on the disk. Each became a dead letter with an empty body. */
  damagedMessages: number;
}

/** What `broker.stats()` resolves to. */
export interface BrokerStats extends Stats {
  /** With the `dataDir` option. */
  storage?: StorageStats;
  /** With the `dmb` option. */
  dmb?: DmbStats;
  /** With the `zeromq` option. */
  zeromq?: ZeromqStats;
  /** With the `cluster` option. */
  cluster?: ClusterStats;
}
