// Fills in the defaults of the rules that users write. Only the core matches them to channels.
import type { ChannelRule } from "../api/broker";
import type { RuleInForce } from "../api/extension";
import type { ResolvedOptions } from "./options";

const TTL_MS = 60_000;
const MAX_DELIVERIES = 5;
const DEDUPE_MS = 120_000;
const DURABLE_BACKOFF = { firstMs: 1000, maxMs: 3_600_000 };

/** A rule as native/addon/settings.cpp reads it. */
export interface CompleteRule extends Omit<RuleInForce, "isDurable"> {
  match: string;
  /** `ttlMs` is the rule's own, and no default. */
  setsTtl: boolean;
  /** Applies in its place to the channels that can be durable, whose defaults differ. */
  ifDurable: CompleteRule | undefined;
  /** `ifDurable` applies only to the default dead-letter channels of durable ones. */
  storesOnlyDeadLetters: boolean;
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
    capacity: rule.capacity ?? options.capacity,
    maxBytes: rule.maxBytes ?? options.maxChannelBytes,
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
