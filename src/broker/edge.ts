import type { BrokerStats, Client } from "../client/types";

/** Something built on a running broker. It starts after the broker, and is closed before it. */
export interface Edge {
  /** What it adds to `broker.stats()`. */
  stats?(): Partial<BrokerStats>;
  /** Its clients still work during this, and are closed afterwards. */
  close(options: { timeoutMs?: number }): Promise<void>;
}

/** What an edge starts from. If it fails to start, it must leave nothing but its clients open. */
export interface EdgeHost {
  /** An embedded client that gets bodies as `Encoded`, and is not counted in `clients`. */
  connect(): Promise<Client>;
  stats(): Promise<BrokerStats>;
}
