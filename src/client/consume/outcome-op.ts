import { HeadraceError } from "../../api/errors";
import { Operation } from "../link/operation";

/** A Settle of jobs that the broker delivers again if it never arrives. */
export class OutcomeOp extends Operation {}

/** For a client that ends with these ops unconfirmed. Undefined if none is an outcome. */
export function lostOutcomesWarning(unconfirmed: Operation[]): HeadraceError | undefined {
  const count = unconfirmed.reduce((sum, op) => sum + (op instanceof OutcomeOp ? op.amount : 0), 0);
  if (count === 0) return undefined;
  return new HeadraceError(
    "OUTCOME_UNKNOWN",
    `The client closed before the broker had confirmed the outcome of ${count} of its jobs. They may run again.`,
  );
}
