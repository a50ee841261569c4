import { ownCopyOf } from "../../util/bytes";
import { MESSAGE_OVERHEAD_BYTES } from "../../client/link/outgoing-batch";
import { IncomingBatch, type IncomingOp } from "../../wire/read-batch";
import { NO_BYTES, type OpKind } from "../../wire/schema";
import { type OpFields, writeBatch } from "../../wire/write-batch";

/** One op with its messages, apart from any batch. This is what is sent between brokers. */
export interface Parcel extends Omit<IncomingOp, "first" | "count"> {
  lengths: readonly number[];
  bodies: Uint8Array;
}

export const NO_HEADER = { sequence: 0, received: 0, ping: 0, pong: 0 };

/** A frame up to this size is not worth a copy. */
const SMALL_FRAME_BYTES = 8192;

const NO_LENGTHS: readonly number[] = [];

// These spell out every field: spreading objects of mixed shapes took most of the time of a send to another broker.

export function parcel(kind: OpKind, fields: Partial<Parcel> = {}): Parcel {
  const { mode = 0, id = 0, amount = 0, extra = 0, number = 0, ms = 0 } = fields;
  const { name = "", other = "", lengths = NO_LENGTHS, bodies = NO_BYTES } = fields;
  return { kind, mode, id, amount, extra, number, ms, name, other, lengths, bodies };
}

export function parcelOf(batch: IncomingBatch, op: IncomingOp): Parcel {
  const { kind, mode, id, amount, extra, number, ms, name, other } = op;
  const { lengths, bodies } = batch.bodies.range(op.first, op.first + op.count);
  return { kind, mode, id, amount, extra, number, ms, name, other, lengths, bodies };
}

/** For an op that may be kept for long, and must not pin a much larger frame meanwhile. */
export function unpinFrame(parcel: Parcel): void {
  const { bodies } = parcel;
  const frameBytes = bodies.buffer.byteLength;
  if (frameBytes > SMALL_FRAME_BYTES && frameBytes > 4 * bodies.length) {
    parcel.bodies = ownCopyOf(bodies);
  }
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
  return writeBatch(NO_HEADER, { ops: [fieldsOf(parcel)], lengths, bodies });
}

/** Throws unless the frame is a batch of one op. */
export function decodeParcel(frame: Buffer): Parcel {
  const batch = new IncomingBatch(frame);
  if (batch.ops.length !== 1) throw new Error("A parcel has not one op.");
  return parcelOf(batch, batch.ops[0]!);
}
