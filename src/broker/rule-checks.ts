// What can be wrong with rules whose options are each valid alone.
import type { ChannelRule } from "../api/broker";
import { NOT_FOR_CLUSTER_CHANNELS } from "../cluster/options";
import { isClusterChannel, matches, quote } from "../util/names";

interface Problem {
  path: (string | number)[];
  message: string;
}

/** A program relies on these, so it would not do for a wide rule to apply them to only some channels. */
const LIMITS = ["concurrency", "rate", "lanes"] as const;

/** The options of a rule that another of its options defeats. */
export function contradictionsIn(rule: ChannelRule): Problem[] {
  const { match, deadLetter, overflow, rate, lanes = {} } = rule;
  const problems: Problem[] = [];
  const refuse = (option: string, message: string): void =>
    void problems.push({ path: option.split("."), message });
  if (match === deadLetter) refuse("deadLetter", "a channel cannot be its own dead-letter channel");
  for (const option of ["concurrency", "capacity"] as const) {
    if ((lanes[option] ?? 0) <= (rule[option] ?? Infinity)) continue;
    refuse(`lanes.${option}`, `expected at most the whole channel's ${option}, ${rule[option]}`);
  }
  if (rate && lanes.rate && lanes.rate.max > rate.max && lanes.rate.perMs <= rate.perMs) {
    refuse(
      "lanes.rate",
      `no lane could reach it, since the whole channel's rate is ${rate.max} in ${rate.perMs} ms`,
    );
  }
  if (lanes.capacity !== undefined && overflow === "dropOldest") {
    refuse(
      "lanes.capacity",
      'a full lane refuses or holds back sends, so it cannot go with overflow "dropOldest"',
    );
  }
  return problems;
}

/** A pattern of cluster channels to which the rule applies, since no earlier one takes them. */
function clusterChannelsUnder(
  { match }: ChannelRule,
  earlier: readonly ChannelRule[],
  patterns: readonly string[],
): string | undefined {
  // Two patterns share a name only if one covers the other.
  return [match, ...patterns.filter((pattern) => matches(match, pattern))].find(
    (shared) =>
      isClusterChannel(patterns, shared) && !earlier.some((rule) => matches(rule.match, shared)),
  );
}

/** The options that cluster channels would ignore. Each path starts with the index of its rule. */
export function clusterProblemsIn(
  rules: readonly ChannelRule[],
  patterns: readonly string[],
): Problem[] {
  return rules.flatMap((rule, at) => {
    const refuse = (option: string, message: string): Problem[] =>
      rule[option as keyof ChannelRule] === undefined ? [] : [{ path: [at, option], message }];
    if (isClusterChannel(patterns, rule.match))
      return Object.entries(NOT_FOR_CLUSTER_CHANNELS).flatMap((entry) => refuse(...entry));
    const shared = clusterChannelsUnder(rule, rules.slice(0, at), patterns);
    if (shared === undefined) return [];
    const message =
      `its rule also covers the cluster channels ${quote(shared)}, which cannot have this limit. ` +
      `Narrow its \`match\`, or put a rule for ${quote(shared)} before it`;
    return LIMITS.flatMap((option) => refuse(option, message));
  });
}

/** The rules that never apply, because an earlier one covers all of their channels. */
export function hiddenRules(
  rules: readonly { match: string }[],
): { at: number; problem: string }[] {
  return rules.flatMap(({ match }, at) => {
    const first = rules.findIndex((earlier) => matches(earlier.match, match));
    if (first === at) return [];
    const problem =
      `channels[${at}]: the rule for ${quote(match)} never applies, because the one for ` +
      `${quote(rules[first]!.match)} comes first. Move it up, or merge the two.`;
    return [{ at, problem }];
  });
}
