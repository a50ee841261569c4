import { resolve } from "node:path";
import { z } from "zod";
import { clusterOptions } from "../cluster/options";
import { HAS_UNIX_SOCKETS } from "../util/ipc-file";
import {
  curveKey,
  milliseconds,
  name,
  optionsObject,
  pattern,
  ttl,
  wholeNumber,
} from "../util/validation";
import { clusterProblemsIn, contradictionsIn } from "./rule-checks";

const MIB = 1024 * 1024;
const count = wholeNumber(1, 1_000_000_000);
const bytes = wholeNumber(1, Number.MAX_SAFE_INTEGER);

/** A plain union would hide what is wrong within the object. */
function orFalse<Schema extends z.ZodType>(
  schema: Schema,
): z.ZodUnion<[z.ZodLiteral<false>, Schema]> {
  return z.union([z.literal(false), schema], {
    error: ({ errors }) =>
      (errors[1] ?? []).map(({ path, message }) => [...path, message].join(": ")).join("; ") +
      ", or false",
  });
}

const MAX_WAIT_MS = 2 ** 42;

const backoff = optionsObject({
  firstMs: milliseconds(1, MAX_WAIT_MS).optional(),
  maxMs: milliseconds(1, MAX_WAIT_MS).optional(),
}).refine(({ firstMs = 0, maxMs = Infinity }) => firstMs <= maxMs, {
  path: ["maxMs"],
  error: "expected at least firstMs",
});

const rate = optionsObject(
  { max: count, perMs: milliseconds(1, MAX_WAIT_MS) },
  "an object with `max` and `perMs`",
);
const startLimits = { concurrency: count.optional(), rate: rate.optional() };

const rule = optionsObject({
  match: pattern,
  capacity: count.optional(),
  maxBytes: bytes.optional(),
  ttlMs: ttl.optional(),
  overflow: z.enum(["refuse", "dropOldest"]).optional(),
  maxDeliveries: count.optional(),
  deadLetter: name.optional(),
  backoff: orFalse(backoff).optional(),
  dedupeMs: milliseconds(0, MAX_WAIT_MS).optional(),
  durable: z.boolean().optional(),
  ...startLimits,
  lanes: optionsObject({ ...startLimits, capacity: count.optional() }).optional(),
}).superRefine((given, context) => {
  for (const problem of contradictionsIn(given)) context.addIssue({ code: "custom", ...problem });
});

const clientKey = z.preprocess(
  (key) => (typeof key === "string" ? { publicKey: key } : key),
  optionsObject({
    publicKey: curveKey,
    send: z.array(pattern).default(["*"]),
    subscribe: z.array(pattern).default(["*"]),
    admin: z.boolean().default(false),
  }),
);

const security = optionsObject({
  secretKey: curveKey,
  clients: z
    .array(clientKey)
    .refine(
      (keys) => new Set(keys.map((key) => key.publicKey)).size === keys.length,
      "a publicKey is listed twice",
    ),
});

const dmb = optionsObject({
  host: z.string().default("127.0.0.1"),
  port: wholeNumber(0, 65534).default(5556),
  subscriberTtlMs: milliseconds(1).default(86_400_000),
});

const zeromqSocket = optionsObject({
  socket: z.enum(["pull", "push", "sub", "pub", "router", "dealer"]),
  name,
  bind: z.string().optional(),
  connect: z.string().optional(),
  json: z.boolean().default(false),
  timeoutMs: milliseconds(1).optional(),
})
  .refine(({ bind, connect }) => (bind === undefined) !== (connect === undefined), {
    error: "expected either `bind` or `connect`",
  })
  .refine(({ socket, timeoutMs }) => timeoutMs === undefined || socket === "router", {
    path: ["timeoutMs"],
    error: "only a router socket has one",
  });

const metrics = optionsObject({
  host: z.string().default("127.0.0.1"),
  port: wholeNumber(0, 65535).default(9464),
});

export const dashboardOptions = optionsObject({
  host: z.string().default("127.0.0.1"),
  port: wholeNumber(0, 65535).default(9465),
});

export const brokerOptions = optionsObject({
  listen: z
    .preprocess((listen) => (typeof listen === "string" ? [listen] : listen), z.array(z.string()))
    .default([]),
  dataDir: z
    .string()
    .min(1, "expected the path of a folder")
    .refine((path) => !path.includes("\0"), "expected a path without a zero byte")
    // Some of Windows' calls drop the dot, and others keep it.
    .refine(
      (path) => process.platform !== "win32" || !/[^\\]\.(\\|$)/.test(resolve(path)),
      "expected a path in which no folder's name ends with a dot",
    )
    .optional(),
  sync: z.enum(["always", "periodic"]).optional(),
  // The defaults of this, `capacity` and `maxChannelBytes` depend on the channel.
  ttlMs: ttl.optional(),
  groupTtlMs: ttl.default(86_400_000),
  capacity: count.optional(),
  maxChannelBytes: bytes.optional(),
  maxMemoryBytes: wholeNumber(MIB, Number.MAX_SAFE_INTEGER).default(1024 * MIB),
  maxDiskBytes: wholeNumber(MIB, Number.MAX_SAFE_INTEGER).optional(),
  maxMessageBytes: wholeNumber(1, 256 * MIB).default(4 * MIB),
  channels: z.array(rule).default([]),
  security: security.optional(),
  insecure: z.boolean().default(false),
  ipcMode: wholeNumber(0, 0o777)
    .refine(
      (mode) => HAS_UNIX_SOCKETS || (mode & 0o077) === 0,
      "on Windows, ipc admits only the broker's own user. For other users, listen on tcp:// with keys",
    )
    .default(0o600),
  graceMs: milliseconds(0).default(2000),
  silenceMs: milliseconds(1000).default(30_000),
  reclaimMs: milliseconds(0).default(5000),
  // Its default depends on the machine.
  busyPollUs: wholeNumber(0, 1000).optional(),
  maxOutboxBytes: wholeNumber(64 * 1024, 1024 * MIB).optional(),
  maxClients: count.default(10_000),
  maxChannels: count.default(10_000_000),
  maxGroups: count.default(10_000_000),
  maxMemberships: count.default(10_000_000),
  maxSubscriptions: count.default(10_000_000),
  dmb: dmb.optional(),
  zeromq: z.array(zeromqSocket).default([]),
  metrics: metrics.optional(),
  dashboard: dashboardOptions.optional(),
  cluster: clusterOptions.optional(),
})
  .refine(({ dmb, security, insecure }) => !dmb || !security || insecure, {
    path: ["dmb"],
    error:
      "DMB has no keys, so its ports would be a way round `security`. " +
      "Set `insecure: true` if all who can reach them are trusted",
  })
  .refine(({ zeromq, security, insecure }) => zeromq.length === 0 || !security || insecure, {
    path: ["zeromq"],
    error:
      "these sockets have no keys, so they would be a way round `security`. " +
      "Set `insecure: true` if all who can reach them are trusted",
  })
  .refine(
    ({ maxOutboxBytes = Infinity, maxMessageBytes }) => maxOutboxBytes >= 4 * maxMessageBytes,
    { path: ["maxOutboxBytes"], error: "expected at least four times maxMessageBytes" },
  )
  .superRefine(({ dataDir, sync, maxDiskBytes, channels }, context) => {
    if (dataDir !== undefined) return;
    const refuse = (...path: (string | number)[]): void =>
      context.addIssue({ code: "custom", path, message: "it needs `dataDir`" });
    if (sync !== undefined) refuse("sync");
    if (maxDiskBytes !== undefined) refuse("maxDiskBytes");
    for (const [at, { durable }] of channels.entries())
      if (durable) refuse("channels", at, "durable");
  })
  .superRefine(({ cluster, channels }, context) => {
    for (const { path, message } of clusterProblemsIn(channels, cluster?.channels ?? []))
      context.addIssue({ code: "custom", path: ["channels", ...path], message });
  })
  .transform((options) => ({
    ...options,
    maxDiskBytes: options.maxDiskBytes ?? Math.max(10 * 1024 * MIB, 2 * options.maxMemoryBytes),
    maxOutboxBytes: options.maxOutboxBytes ?? Math.max(64 * MIB, 4 * options.maxMessageBytes),
  }));

export type ResolvedOptions = z.output<typeof brokerOptions>;
