import type { WarningKind } from "./broker";
import type { Client } from "./client";
import type { BrokerStats } from "./stats";

/** Something built on a running broker. It starts after the broker, and is closed before it. */
export interface Extension {
  /** What it adds to `broker.stats()`. */
  stats?(): Partial<BrokerStats>;
  /** Why the broker is unhealthy, if this extension makes it so. */
  problem?(): string | undefined;
  /** Its clients still work during this, and are closed afterwards. */
  close(options: { timeoutMs?: number }): Promise<void>;
}

/** Hears that an ipc address lost its file: with why it still has none, or without once it is back. */
export type PathListener = (address: string, failure?: Error) => void;

/** What an extension starts from. If it fails to start, it must leave nothing but its clients open. */
export interface ExtensionHost {
  /** An embedded client that gets bodies as `EncodedBody`, and is not counted in `clients`. */
  connect(): Promise<Client>;
  stats(): Promise<BrokerStats>;
  /** Call it for every occurrence: the broker counts them, limits the rate and escapes the text. */
  warn(kind: WarningKind, text: string): void;
  /** The broker warns, and is unhealthy while a failure lasts. */
  onPath: PathListener;
}

/** What applies to one channel, as the core has resolved it. No limit is `Infinity`. */
export interface RuleInForce {
  isDurable: boolean;
  capacity: number;
  maxBytes: number;
  ttlMs: number;
  overflow: "refuse" | "dropOldest";
  maxDeliveries: number;
  /** Empty for none. */
  deadLetter: string;
  /** Both are 0 without backoff. */
  backoffFirstMs: number;
  backoffMaxMs: number;
  dedupeMs: number;
}
