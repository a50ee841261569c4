// Turns the rules that users write into complete ones, with every default filled in.
import type { ChannelRule } from "../api/broker";
import type { CompleteRule } from "../api/extension";
import { matches } from "../util/names";
import type { ResolvedOptions } from "./options";

const TTL_MS = 60_000;
const MAX_DELIVERIES = 5;
const DEDUPE_MS = 120_000;
const DURABLE_BACKOFF = { firstMs: 1000, maxMs: 3_600_000 };

function complete(rule: ChannelRule, options: ResolvedOptions, isDurable: boolean): CompleteRule {
  const backoff = rule.backoff ?? (isDurable && DURABLE_BACKOFF);
  const { firstMs = DURABLE_BACKOFF.firstMs, maxMs = Math.max(firstMs, DURABLE_BACKOFF.maxMs) } =
    backoff || { firstMs: 0, maxMs: 0 };
  const canBeDurable = !isDurable && options.dataDir !== undefined && rule.durable !== false;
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
  };
}

/** A dead-letter channel has no TTL, unless it comes from a rule that covers no failing channel. */
function deadLetterRules(rules: readonly ChannelRule[]): ChannelRule[] {
  const names = new Set(rules.flatMap(({ deadLetter }) => deadLetter ?? []));
  return [...names].map((name) => {
    const own = rules.find(({ match }) => matches(match, name));
    const coversJobs = rules.some(
      ({ match, deadLetter }) => own && deadLetter === name && matches(own.match, match),
    );
    return {
      ...own,
      match: name,
      ttlMs: coversJobs ? Infinity : (own?.ttlMs ?? Infinity),
      // It cannot be its own, so it gets the default.
      deadLetter: own?.deadLetter === name ? undefined : own?.deadLetter,
    };
  });
}

export function completeRules(options: ResolvedOptions): {
  rules: CompleteRule[];
  defaultRule: CompleteRule;
} {
  const rules = [...deadLetterRules(options.channels), ...options.channels];
  return {
    rules: rules.map((rule) => complete(rule, options, false)),
    defaultRule: complete({ match: "*" }, options, false),
  };
}
