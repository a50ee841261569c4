import { HeadraceError } from "../../api/errors";
import { settledCountOf } from "../../wire/ops";
import { Operation } from "../link/operation";

/** A Settle of jobs that the broker delivers again if it never arrives. */
export class OutcomeOp extends Operation {}

/** For a client that ends with these ops unconfirmed. Undefined if none is an outcome. */
export function lostOutcomesWarning(unconfirmed: Operation[]): HeadraceError | undefined {
  const outcomes = unconfirmed.filter((op) => op instanceof OutcomeOp);
  const count = outcomes.reduce((sum, op) => sum + settledCountOf(op), 0);
  if (count === 0) return undefined;
  return new HeadraceError(
    "OUTCOME_UNKNOWN",
    `The client closed before the broker had confirmed the outcome of ${count} of its jobs. They may run again.`,
  );
}
