import type { RuleInForce } from "../../api/extension";

/** Between half and all of a wait that doubles with each attempt, as on a broker's own channels. */
export function backoffAfter(attempt: number, rule: RuleInForce): number {
  if (rule.backoffFirstMs === 0) return 0;
  const fullMs = Math.min(rule.backoffFirstMs * 2 ** (attempt - 1), rule.backoffMaxMs);
  return Math.ceil((fullMs * (1 + Math.random())) / 2);
}
