// For the ops that a broker forwards, the bridge plays the broker's part. So this is the mirror of
// wire/ops.ts: readers for what clients send, and constructors for what a broker answers.
import { Builder } from "flatbuffers";
import { type ErrorCode, HeadraceError, messageOf } from "../../api/errors";
import type { Failure } from "../../api/jobs";
import type { EncodedBody } from "../../wire/encoded-body";
import { FAILURE_REASONS, type Settlement } from "../../wire/ops";
import { errorFrom } from "../../wire/read-batch";
import { AckMode, Code, LeaveMode, OpKind, ReplyMode, Report, SendMode } from "../../wire/schema";
import { type Parcel, parcel } from "./parcel";

// What clients send.

/** A `ttlMs` or a `capacity` of 0 means the channel's. */
export function readSend({ mode, amount, ms }: Parcel): {
  wait: boolean;
  capacity: number;
  ttlMs: number;
} {
  return { wait: mode === (SendMode.Wait as number), capacity: amount, ttlMs: ms };
}

/** An `ackTimeoutMs` or a `ttlMs` of 0 means none. */
export function readSubscribe({ id, mode, number, amount, ms }: Parcel): {
  subscriptionId: number;
  ack: boolean;
  credit: number;
  ackTimeoutMs: number;
  ttlMs: number;
} {
  const ack = mode === (AckMode.Explicit as number);
  return { subscriptionId: id, ack, credit: number, ackTimeoutMs: amount, ttlMs: ms };
}

export function readSettle(op: Parcel): Settlement & { error: string } {
  const { id: subscriptionId, number: firstDelivery, amount: count, mode: outcome, bodies } = op;
  const waitMs = op.ms > 0 || op.extra === 1 ? op.ms : undefined;
  const error = bodies.length > 0 ? Buffer.from(bodies).toString() : "";
  return { subscriptionId, firstDelivery, count, outcome, waitMs, error };
}

export function readUnsubscribe({ number, mode }: Parcel): {
  firstUnseen: number;
  linger: boolean;
} {
  return { firstUnseen: number, linger: mode === (LeaveMode.Linger as number) };
}

/** Of a Credit. */
export const creditOf = ({ number }: Parcel): number => number;
/** Of a CancelSend: the ticket of its send. */
export const cancelledTicketOf = ({ number }: Parcel): number => number;
/** Of a GroupAdd or GroupDiscard: the channel. Other ops give "". */
export const memberOf = ({ other }: Parcel): string => other;

// What the bridge sends as a client would.

/** A `ttlMs` of 0 means the channel's. */
export function send(of: {
  channel: string;
  body: EncodedBody;
  wait: boolean;
  ttlMs: number;
}): Parcel {
  const { bytes, flags } = of.body;
  const mode = of.wait ? SendMode.Wait : SendMode.Refuse;
  const lengths = [bytes.length | flags];
  return parcel(OpKind.Send, { name: of.channel, mode, ms: of.ttlMs, lengths, bodies: bytes });
}

export const groupMembers = (group: string): Parcel => parcel(OpKind.GroupMembers, { name: group });

export function groupDiscard(of: { group: string; channel: string }): Parcel {
  return parcel(OpKind.GroupDiscard, { name: of.group, other: of.channel });
}

/** The follow-up that cancels a send or a request. */
export function cancellationOf({ kind }: Parcel): Parcel {
  return parcel(kind === OpKind.Request ? OpKind.CancelCall : OpKind.CancelSend);
}

// What a broker answers.

function withBody(kind: OpKind, bodies: Uint8Array, fields: Partial<Parcel> = {}): Parcel {
  return parcel(kind, { ...fields, lengths: [bodies.length], bodies });
}

/** An error that the wire has no code for becomes UNREACHABLE. */
function withError(kind: OpKind, error: unknown, fields: Partial<Parcel> = {}): Parcel {
  const codes: Partial<Record<ErrorCode, Code>> = { ...Code, OUTBOX_FULL: Code.BROKER_FULL };
  const mode = (error instanceof HeadraceError ? codes[error.code] : undefined) ?? Code.UNREACHABLE;
  return withBody(kind, Buffer.from(messageOf(error)), { ...fields, mode });
}

export const waiting = (done: number): Parcel => parcel(OpKind.Waiting, { amount: done });

export function refused(of: { error: unknown; firstIndex: number; count: number }): Parcel {
  return withError(OpKind.Refused, of.error, { amount: of.firstIndex, extra: of.count });
}

export const callFailed = (error: unknown): Parcel => withError(OpKind.CallFailed, error);

/** A Result with a report that is encoded already. */
export const encodedResult = (report: Uint8Array): Parcel => withBody(OpKind.Result, report);

export function result(names: readonly string[] = [], total = 0): Parcel {
  const builder = new Builder(64);
  const offsets = names.map((name) => builder.createString(name));
  const vector = Report.createNamesVector(builder, offsets);
  Report.startReport(builder);
  Report.addNames(builder, vector);
  Report.addNumber(builder, total);
  builder.finish(Report.endReport(builder));
  return encodedResult(builder.asUint8Array());
}

/** Describes the Deliver that follows it; or, without a subscription, the bridge's own next send. */
export function failure(of: Failure, subscriptionId = 0): Parcel {
  return withBody(OpKind.Failure, Buffer.from(of.error), {
    mode: FAILURE_REASONS.indexOf(of.reason),
    name: of.channel,
    id: subscriptionId,
    amount: of.deliveries,
    number: of.at.getTime(),
  });
}

/** A run of messages. The broker turns `ttlMs` into a time on its own clock. */
export function deliver(of: {
  subscriptionId: number;
  firstDelivery: number;
  attempt: number;
  ttlMs: number;
  lengths: readonly number[];
  bodies: Uint8Array;
}): Parcel {
  const { subscriptionId: id, firstDelivery: number, attempt: amount, ttlMs: ms } = of;
  const { lengths, bodies } = of;
  return parcel(OpKind.Deliver, { id, number, amount, ms, lengths, bodies });
}

// Answers from a broker, which the bridge passes on.

/** After a Waiting or a Refused, how many of the send's messages have an outcome. */
export function doneAfter({ kind, amount, extra }: Parcel): number {
  return kind === OpKind.Refused ? amount + extra : amount;
}

/** Of a Refused. */
export const refusedCountOf = ({ extra }: Parcel): number => extra;

/** Of a Refused or CallFailed. */
export function errorOf({ mode, bodies }: Parcel): HeadraceError {
  return errorFrom(mode, Buffer.from(bodies).toString());
}

export function isNoResponder({ kind, mode }: Parcel): boolean {
  return kind === OpKind.CallFailed && mode === (Code.NO_RESPONDER as number);
}

/** Whether it is a Reply after which more will come. */
export function isReplyPart({ kind, mode }: Parcel): boolean {
  return kind === OpKind.Reply && mode === (ReplyMode.Part as number);
}

// An answer or a follow-up names its op in a way that depends on where it travels.

/** On a link, by the op's call or subscription id, and by its ticket. Between brokers, by an id. */
export function addressed(op: Parcel, id: number, ticket: number): Parcel {
  return { ...op, id, number: ticket };
}
