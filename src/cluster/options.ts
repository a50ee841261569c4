import { z } from "zod";
import { optionsObject, pattern, wholeNumber } from "../util/validation";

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

export const clusterOptions = optionsObject({
  servers: z.preprocess(
    (servers) => (typeof servers === "string" ? [servers] : servers),
    z.array(z.string().min(1)).min(1),
  ),
  name: z
    .string()
    .regex(/^[A-Za-z0-9_-]{1,32}$/, "expected 1 to 32 letters, digits, `_` or `-`")
    .default("headrace"),
  channels: z.array(pattern).default([]),
  replicas: wholeNumber(1, 5).optional(),
  credentials: z.string().optional(),
  nats: z.record(z.string(), z.unknown()).default({}),
});

export type ResolvedClusterOptions = z.output<typeof clusterOptions>;
