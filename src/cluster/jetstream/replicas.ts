import type { ServerInfo } from "@nats-io/transport-node";

export const FIRST_CONSISTENT_NATS = "2.10.14";

/**
 * In an older cluster, each replica decides alone whether a message is a repeat or is over the
 * stream's limits. Once they disagree, their numbers name different messages, and the consumer skips
 * some. So such a cluster gets no id twice, and streams without limits.
 */
export function replicasMayDisagree(info?: Pick<ServerInfo, "cluster" | "version">): boolean {
  if (!info?.cluster) return false;
  return info.version.localeCompare(FIRST_CONSISTENT_NATS, "en", { numeric: true }) < 0;
}
