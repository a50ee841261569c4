import { z } from "zod";
import { optionsObject, pattern, wholeNumber } from "../util/validation";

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

/** Why each of these options is refused in a rule that is only for cluster channels. */
export const NOT_FOR_CLUSTER_CHANNELS = {
  dedupeMs: "its rule is for cluster channels, which take no `key`",
  durable: "its rule is for cluster channels, which JetStream always stores",
  concurrency: "its rule is for cluster channels, which have no limit on running messages",
  rate: "its rule is for cluster channels, which have no rate limit",
  lanes: "its rule is for cluster channels, which have no lanes",
};

export type ResolvedClusterOptions = z.output<typeof clusterOptions>;
