// Fills in the defaults of the rules that users write. Only the core matches them to channels.
import type { ChannelRule, LaneLimits } from "../api/broker";
import type { RuleInForce } from "../api/extension";
import type { ResolvedOptions } from "./options";

const LIMITS = { capacity: 100_000, maxBytes: 64 * 2 ** 20 };
const NO_LIMITS = { capacity: Infinity, maxBytes: Infinity };
const TTL_MS = 60_000;
const MAX_DELIVERIES = 5;
const DEDUPE_MS = 120_000;
const DURABLE_BACKOFF = { firstMs: 1000, maxMs: 3_600_000 };

/** Limits on starts, as the core reads them. No limit is `Infinity`. */
interface CompleteStartLimits {
  concurrency: number;
  rateMax: number;
  ratePerMs: number;
}

/** A rule as native/addon/settings.cpp reads it. */
export interface CompleteRule extends Omit<RuleInForce, "isDurable"> {
  match: string;
  /** `ttlMs` is the rule's own, and no default. */
  setsTtl: boolean;
  /** Applies in its place to the channels that can be durable, whose defaults differ. */
  ifDurable: CompleteRule | undefined;
  /** `ifDurable` applies only to the default dead-letter channels of durable ones. */
  storesOnlyDeadLetters: boolean;
  starts: CompleteStartLimits;
  laneStarts: CompleteStartLimits;
  laneCapacity: number;
}

function startLimitsOf({ concurrency = Infinity, rate }: LaneLimits = {}): CompleteStartLimits {
  return { concurrency, rateMax: rate?.max ?? Infinity, ratePerMs: Math.ceil(rate?.perMs ?? 0) };
}

function limitsOf(rule: ChannelRule, options: ResolvedOptions, isDurable: boolean): typeof LIMITS {
  const capacity = rule.capacity ?? options.capacity;
  const maxBytes = rule.maxBytes ?? options.maxChannelBytes;
  // With no limit at all it would never drop, and would fill the disk for every channel.
  const needsLimits = rule.overflow === "dropOldest" && (capacity ?? maxBytes) === undefined;
  const defaults = isDurable && !needsLimits ? NO_LIMITS : LIMITS;
  return { capacity: capacity ?? defaults.capacity, maxBytes: maxBytes ?? defaults.maxBytes };
}

function complete(rule: ChannelRule, options: ResolvedOptions, isDurable: boolean): CompleteRule {
  const backoff = rule.backoff ?? (isDurable && DURABLE_BACKOFF);
  const { firstMs = DURABLE_BACKOFF.firstMs, maxMs = Math.max(firstMs, DURABLE_BACKOFF.maxMs) } =
    backoff || { firstMs: 0, maxMs: 0 };
  // A pattern covers dead-letter channels by the way, but a whole name is meant.
  const storesOnlyDeadLetters = rule.durable === false && rule.match.endsWith("*");
  const storesAny = rule.durable !== false || storesOnlyDeadLetters;
  const canBeDurable = !isDurable && options.dataDir !== undefined && storesAny;
  return {
    match: rule.match,
    ...limitsOf(rule, options, isDurable),
    ttlMs: Math.ceil(rule.ttlMs ?? options.ttlMs ?? (isDurable ? Infinity : TTL_MS)),
    setsTtl: rule.ttlMs !== undefined,
    overflow: rule.overflow ?? "refuse",
    maxDeliveries: rule.maxDeliveries ?? MAX_DELIVERIES,
    deadLetter: rule.deadLetter ?? "",
    backoffFirstMs: Math.ceil(firstMs),
    backoffMaxMs: Math.ceil(maxMs),
    dedupeMs: Math.ceil(rule.dedupeMs ?? DEDUPE_MS),
    ifDurable: canBeDurable ? complete(rule, options, true) : undefined,
    storesOnlyDeadLetters,
    starts: startLimitsOf(rule),
    laneStarts: startLimitsOf(rule.lanes),
    laneCapacity: rule.lanes?.capacity ?? Infinity,
  };
}

export function completeRules(options: ResolvedOptions): {
  rules: CompleteRule[];
  defaultRule: CompleteRule;
} {
  return {
    rules: options.channels.map((rule) => complete(rule, options, false)),
    defaultRule: complete({ match: "*" }, options, false),
  };
}
