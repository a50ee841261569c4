import type { Delivery } from "./delivery";
import type { Standing } from "./history";

/** A message that JetStream has delivered to this broker, until the broker has settled it. */
export interface HeldMessage extends Delivery {
  /** Its earlier deliveries that cost no attempt. */
  returns: number;
  /** What `returns` is in its recorded history. */
  recordedReturns: number;
  /** What became of its previous delivery. Undefined while its history is being read. */
  standing: Standing | undefined;
  /** When its holder's acknowledgement is overdue, on the running clock. */
  dueAt: number;
}

export function hold({ data, flags, expiry, failure, receipt }: Delivery): HeldMessage {
  const standing = receipt.count === 1 ? "cleared" : undefined;
  return {
    data,
    flags,
    failure,
    receipt,
    expiry,
    returns: 0,
    recordedReturns: 0,
    standing,
    dueAt: Infinity,
  };
}

/** It counts deliveries that were lost on their way, so it can exceed `maxDeliveries`. */
export const attemptOf = ({ receipt, returns }: HeldMessage): number => receipt.count - returns;
