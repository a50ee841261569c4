import { Builder } from "flatbuffers";
import { MESSAGE_OVERHEAD_BYTES } from "../../client/link/outgoing-batch";
import { type ErrorCode, HeadraceError, messageOf } from "../../api/errors";
import { IncomingBatch, type IncomingOp } from "../../wire/read-batch";
import { Code, NO_BYTES, OpKind, Report } from "../../wire/schema";
import { type OpFields, writeBatch } from "../../wire/write-batch";

/** One op with its messages, apart from any batch. This is what is sent between brokers. */
export interface Parcel extends Omit<IncomingOp, "first" | "count"> {
  lengths: readonly number[];
  bodies: Uint8Array;
}

const NO_COUNTERS = { sequence: 0, received: 0, ping: 0, pong: 0 };

const NO_LENGTHS: readonly number[] = [];

// These spell out every field: spreading objects of mixed shapes took most of the time of a send to another broker.

export function parcel(kind: OpKind, fields: Partial<Parcel> = {}): Parcel {
  const { mode = 0, id = 0, amount = 0, extra = 0, number = 0, ms = 0 } = fields;
  const { name = "", other = "", lengths = NO_LENGTHS, bodies = NO_BYTES } = fields;
  return { kind, mode, id, amount, extra, number, ms, name, other, lengths, bodies };
}

export function withBody(kind: OpKind, bodies: Uint8Array, fields: Partial<Parcel> = {}): Parcel {
  return parcel(kind, { ...fields, lengths: [bodies.length], bodies });
}

export function parcelOf(batch: IncomingBatch, op: IncomingOp): Parcel {
  const { kind, mode, id, amount, extra, number, ms, name, other } = op;
  const { lengths, bodies } = batch.messages(op);
  return { kind, mode, id, amount, extra, number, ms, name, other, lengths, bodies };
}

/** What it counts for against a limit on memory. */
export function costOf({ bodies, lengths }: Parcel): number {
  return 256 + bodies.length + MESSAGE_OVERHEAD_BYTES * lengths.length;
}

export function fieldsOf(parcel: Parcel): OpFields {
  const { kind, mode, id, amount, extra, number, ms } = parcel;
  const name = parcel.name ? Buffer.from(parcel.name) : NO_BYTES;
  const other = parcel.other ? Buffer.from(parcel.other) : NO_BYTES;
  return { kind, mode, id, amount, extra, number, ms, name, other, count: parcel.lengths.length };
}

export function encodeParcel(parcel: Parcel): Buffer {
  const { lengths, bodies } = parcel;
  return writeBatch(NO_COUNTERS, { ops: [fieldsOf(parcel)], lengths, bodies });
}

/** Throws unless the frame is a batch of one op. */
export function decodeParcel(frame: Buffer): Parcel {
  const batch = new IncomingBatch(frame);
  if (batch.ops.length !== 1) throw new Error("A parcel has not one op.");
  return parcelOf(batch, batch.ops[0]!);
}

/** A Refused or CallFailed op. What the wire has no code for is the cluster's being out of reach. */
export function failure(kind: OpKind, error: unknown, fields: Partial<Parcel> = {}): Parcel {
  const codes: Partial<Record<ErrorCode, Code>> = { ...Code, OUTBOX_FULL: Code.BROKER_FULL };
  const mode = (error instanceof HeadraceError ? codes[error.code] : undefined) ?? Code.UNREACHABLE;
  return withBody(kind, Buffer.from(messageOf(error)), { ...fields, mode });
}

export function result(names: readonly string[] = [], number = 0): Parcel {
  const builder = new Builder(64);
  const offsets = names.map((name) => builder.createString(name));
  const vector = Report.createNamesVector(builder, offsets);
  builder.finish(Report.createReport(builder, 0, 0, vector, number, 0));
  return withBody(OpKind.Result, builder.asUint8Array());
}
