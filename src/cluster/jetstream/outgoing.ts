import { randomBytes } from "node:crypto";
import type { HeadraceError } from "../../api/errors";
import { clockMs } from "../../util/clock";
import { EncodedBody } from "../../wire/encoded-body";
import { SIZE_MASK } from "../../wire/schema";
import type { Parcel } from "../ops/parcel";
import type { PendingOp } from "../ops/pending-op";
import type { SentAck } from "./stream";

const ID_PREFIX = randomBytes(12).toString("base64url");
let lastId = 0;

/** JetStream stores an id once, so a message may be sent again when its outcome is unknown. */
export const newMessageId = (): string => ID_PREFIX + ++lastId;

/** One message of a send. */
export interface Item {
  body: EncodedBody;
  /** Encoded; empty unless it is a dead letter. */
  failure: string;
  /** What it takes in NATS. */
  size: number;
  id: string;
  send: Send;
  /** An attempt may have been stored. */
  uncertain: boolean;
  outcome?: "stored" | HeadraceError;
}

export interface Send {
  pending: PendingOp;
  /** Its place among its channel's sends. */
  serial: number;
  wait: boolean;
  ttlMs: number;
  /** The sender's own, which counts if it is below the channel's. */
  capacity: number;
  since: number;
  /** The last that came before it. */
  earlierAck: SentAck;
  /** Set once its sender has cancelled it. */
  cancellation: HeadraceError | undefined;
  /** Its sender has been told that it succeeded, so only the end of its TTL gives it up. */
  isAccepted: boolean;
}

/** A waiting send's TTL starts anew when it is stored. */
export function remainingTtl({ ttlMs, since, isAccepted }: Send): number {
  return isAccepted ? ttlMs - Math.floor(clockMs() - since) : ttlMs;
}

/** When a full channel ends it. */
export function givesUpAt({ wait, since, ttlMs, cancellation }: Send): number {
  return wait && !cancellation ? since + ttlMs : 0;
}

export function bodiesOf({ lengths, bodies }: Parcel): EncodedBody[] {
  let at = 0;
  return lengths.map(
    (length) =>
      new EncodedBody(bodies.subarray(at, (at += length & SIZE_MASK)), length & ~SIZE_MASK),
  );
}
