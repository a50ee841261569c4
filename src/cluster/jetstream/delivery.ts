import type { Msg, MsgHdrs } from "@nats-io/transport-node";
import { clockMs } from "../../util/clock";

/** One delivery of a message by JetStream to this broker. */
export interface Delivery {
  data: Uint8Array;
  headers: MsgHdrs | undefined;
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

/**
 * The reply subject is `$JS.ACK.<stream>.<consumer>.<count>.<sequence>.<n>.<time>.<pending>`. A longer
 * form has a domain and an account before the stream.
 */
export function deliveryOf({ data, headers, reply: subject = "" }: Msg): Delivery {
  const tokens = subject.split(".");
  const at = tokens.length === 9 ? 4 : 6;
  const count = Number(tokens[at]);
  const sequence = Number(tokens[at + 1]);
  const storedAt = tokens[at + 3]!;
  return { data, headers, receipt: { subject, count, sequence, storedAt, arrivedAt: clockMs() } };
}
