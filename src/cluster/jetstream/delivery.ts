import type { Msg } from "@nats-io/transport-node";
import { clockMs } from "../../util/clock";
import { headerTextOf } from "./shortcuts";
import { decodeHeaders } from "./stream";

/** One delivery of a message by JetStream to this broker. */
export interface Delivery {
  data: Uint8Array;
  flags: number;
  /** On the wall clock. */
  expiry: number;
  /** A dead letter's, encoded; or "". */
  failure: string;
  receipt: Receipt;
}

/** What it takes to settle a delivery. It does not keep the body in memory. */
export interface Receipt {
  subject: string;
  /** How often JetStream has delivered the message, this time included. */
  count: number;
  /** The message's place in its stream. */
  sequence: number;
  /** When it was stored, in nanoseconds since 1970. It tells apart a stream that was made again. */
  storedAt: string;
  arrivedAt: number;
}

/** JetStream's reply subject ends in `.<count>.<sequence>.<n>.<time>.<pending>`, and may add a token. */
const RECEIPT = /^\$JS\.ACK\.(?:[^.]+\.[^.]+\.){1,2}?(\d+)\.(\d+)\.\d+\.(\d+)\.\d+(?:\.[^.]+)?$/;

/** Gives nothing for a status, which has no reply subject. */
export function deliveryOf(message: Msg): Delivery | undefined {
  const { data, reply: subject = "" } = message;
  const match = RECEIPT.exec(subject);
  if (!match) return undefined;
  const { expiry, flags, failure } = decodeHeaders(headerTextOf(message, data));
  const count = Number(match[1]);
  const sequence = Number(match[2]);
  const receipt = { subject, count, sequence, storedAt: match[3]!, arrivedAt: clockMs() };
  return { data, flags, expiry, failure, receipt };
}
