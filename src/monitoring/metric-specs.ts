import type { Client } from "../api/client";
import type {
  BrokerStats,
  ChannelInfo,
  ClusterStats,
  DmbStats,
  Stats,
  StorageStats,
  ZeromqStats,
} from "../api/stats";

/** Where metrics and warnings get their figures. */
export interface Source extends Pick<Client, "listChannels"> {
  stats(): Promise<BrokerStats>;
}

/** The name lacks the prefix, and a counter's `_total`. A boolean is 0 or 1, and milliseconds become seconds. */
export type MetricSpec = readonly [type: "gauge" | "counter", name: string, help: string];

/** A row for every field, so that a new one does not compile until it has a metric. */
type MetricSpecs<Source> = Record<keyof Source, MetricSpec>;

export const BROKER_METRICS: MetricSpecs<Stats> = {
  clients: ["gauge", "clients", "Links, those in their grace period included."],
  channels: ["gauge", "channels", "Channels with messages, subscribers, waiting sends or a pause."],
  groups: ["gauge", "groups", "Groups with members."],
  memberships: ["gauge", "memberships", "Members of groups."],
  subscriptions: ["gauge", "subscriptions", "Subscriptions, responders included."],
  memoryBytes: ["gauge", "memory_bytes", "Memory that counts against maxMemoryBytes."],
  waiting: ["gauge", "messages_waiting", "Messages that wait for room."],
  queued: ["gauge", "messages_queued", "Messages in queues."],
  inFlight: ["gauge", "messages_in_flight", "Messages delivered to a client and not settled."],
  delayed: ["gauge", "messages_delayed", "Queued messages that are not due yet."],
  accepted: ["counter", "messages_accepted", "Messages taken in."],
  consumed: ["counter", "messages_consumed", "Messages handed over or acknowledged."],
  expired: ["counter", "messages_expired", "Messages ended by their TTL."],
  dropped: ["counter", "messages_dropped", "Messages lost other than by expiry or a purge."],
  purged: ["counter", "messages_purged", "Messages ended by a purge."],
  delivered: ["counter", "messages_delivered", "Deliveries, repeats included."],
  returned: ["counter", "messages_returned", "Deliveries given back unseen."],
  redelivered: ["counter", "messages_redelivered", "Deliveries after a failed attempt."],
  deadLettered: ["counter", "messages_dead_lettered", "Messages moved to a dead-letter channel."],
  missed: ["counter", "messages_missed", "Group copies that found a member full."],
  unheard: ["counter", "messages_unheard", "Group messages with no member or subscriber."],
  refused: ["counter", "messages_refused", "Messages that the broker did not accept."],
  duplicates: ["counter", "messages_duplicate", "Sends whose key was in use."],
  uncrossed: [
    "counter",
    "messages_uncrossed",
    "Group messages that other brokers may have missed.",
  ],
  repliesDropped: ["counter", "replies_dropped", "Replies that no caller could take."],
  resumed: ["counter", "links_resumed", "Links carried over to a new connection."],
  clientsLost: ["counter", "clients_lost", "Links ended by a break, silence or a violation."],
  protocolErrors: ["counter", "protocol_errors", "Violations, and hellos of another version."],
  failedHandshakes: ["counter", "failed_handshakes", "Connections ended before their first frame."],
  unauthorized: ["counter", "unauthorized", "Keys and operations that were denied."],
  bytesIn: ["counter", "received_bytes", "Frame bytes received."],
  bytesOut: ["counter", "sent_bytes", "Frame bytes sent."],
};

const DMB_METRICS: MetricSpecs<DmbStats> = {
  connections: ["gauge", "connections", "Connections to the two DMB ports."],
  subscribers: ["gauge", "subscribers", "DMB subscribers."],
  malformed: ["counter", "malformed", "DMB messages that broke the protocol."],
  refused: ["counter", "refused", "DMB commands and connections that were refused."],
  undeliverable: ["counter", "undeliverable", "Messages that a DMB subscriber could not be given."],
  stalls: ["counter", "stalls", "Times that a DMB connection fell behind."],
};

const ZEROMQ_METRICS: MetricSpecs<ZeromqStats> = {
  connections: ["gauge", "connections", "Plain ZeroMQ peers."],
  received: ["counter", "messages_received", "Messages from plain ZeroMQ peers."],
  sent: ["counter", "messages_sent", "Messages written to plain ZeroMQ peers."],
  dropped: ["counter", "messages_dropped", "Messages that the ZeroMQ gateway could not pass on."],
  refused: ["counter", "refused", "ZeroMQ connections that were turned away or cut off."],
};

const CLUSTER_METRICS: MetricSpecs<ClusterStats> = {
  connected: ["gauge", "connected", "Whether NATS is connected."],
  brokers: ["gauge", "brokers", "Other brokers that were heard from lately."],
  disconnects: ["counter", "disconnects", "Times that the connection to NATS was lost."],
  stored: ["counter", "messages_stored", "Messages that this broker put in JetStream."],
  consumed: ["counter", "messages_consumed", "Cluster channels' messages consumed here."],
  expired: ["counter", "messages_expired", "Cluster channels' messages found expired here."],
  dropped: ["counter", "messages_dropped", "Cluster channels' messages dropped here."],
  deadLettered: ["counter", "messages_dead_lettered", "Cluster channels' dead letters made here."],
};

const STORAGE_METRICS: MetricSpecs<StorageStats> = {
  full: ["gauge", "full", "Whether the data directory's disk is too full for sends."],
  failed: ["gauge", "failed", "Whether the data directory's disk has failed."],
  storedBytes: ["gauge", "stored_bytes", "Size of the messages that count against maxDiskBytes."],
  maxDiskBytes: ["gauge", "max_disk_bytes", "The limit on the size of the stored messages."],
  fileBytes: ["gauge", "file_bytes", "Size of the data directory's files."],
  busyMs: ["gauge", "busy_seconds", "Time that the disk has spent on its present piece of work."],
  commits: ["counter", "commits", "Transactions written."],
  syncs: ["counter", "syncs", "Times that commits were synced to the disk."],
  failedCommits: ["counter", "failed_commits", "Transactions that could not be stored."],
  reads: ["counter", "reads", "Blocks of bodies read back from the disk."],
  damagedMessages: ["counter", "damaged_messages", "Messages found damaged on the disk."],
};

export type ExtensionName = Exclude<keyof BrokerStats, keyof Stats>;

/** An extension's key in `stats()` goes in front of its figures' names. */
export const EXTENSION_METRICS: {
  [Name in ExtensionName]: MetricSpecs<NonNullable<BrokerStats[Name]>>;
} = {
  storage: STORAGE_METRICS,
  dmb: DMB_METRICS,
  zeromq: ZEROMQ_METRICS,
  cluster: CLUSTER_METRICS,
};

export const CHANNEL_METRICS: [name: string, help: string, read: (row: ChannelInfo) => number][] = [
  ["messages", "Messages held, those in flight included.", (row) => row.depth],
  ["messages_in_flight", "Messages delivered and not settled.", (row) => row.inFlight],
  ["size_bytes", "Body bytes held.", (row) => row.bytes],
  ["subscribers", "Subscribers of the channel.", (row) => row.subscribers],
  ["oldest_age_seconds", "Age of the oldest that is not delayed.", (row) => row.oldestAgeMs / 1000],
  ["paused", "Whether its deliveries are paused.", (row) => Number(row.paused)],
  ["lanes", "Lanes that have messages.", (row) => row.lanes ?? 0],
];
