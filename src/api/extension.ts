import type { BrokerStats, Client, WarningKind } from "./client";

/** Something built on a running broker. It starts after the broker, and is closed before it. */
export interface Edge {
  /** What it adds to `broker.stats()`. */
  stats?(): Partial<BrokerStats>;
  /** Why the broker is unhealthy, if this edge makes it so. */
  problem?(): string | undefined;
  /** Its clients still work during this, and are closed afterwards. */
  close(options: { timeoutMs?: number }): Promise<void>;
}

/** What an edge starts from. If it fails to start, it must leave nothing but its clients open. */
export interface EdgeHost {
  /** An embedded client that gets bodies as `Encoded`, and is not counted in `clients`. */
  connect(): Promise<Client>;
  stats(): Promise<BrokerStats>;
  /** Call it for every occurrence: the broker counts them, limits the rate and escapes the text. */
  warn(kind: WarningKind, text: string): void;
}
