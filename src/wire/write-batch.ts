import { Builder } from "flatbuffers";
import { Batch, Hello, Op, type OpKind, PROTOCOL_VERSION } from "./schema";

export interface OpFields {
  kind: OpKind;
  mode: number;
  name: Uint8Array;
  other: Uint8Array;
  id: number;
  /** How many of the batch's messages are this op's. */
  count: number;
  amount: number;
  number: number;
  ms: number;
}

export interface Columns {
  ops: readonly OpFields[];
  lengths: readonly number[];
  bodies: Uint8Array;
}

export interface Counters {
  sequence: number;
  received: number;
  ping: number;
  pong: number;
}

export interface Greeting {
  token: Uint8Array;
  link: number;
  attempt: number;
  received: number;
  observer: boolean;
}

const MAX_KEPT_BYTES = 1 << 20;
let builder = new Builder(1024);

/** Copies the frame out, so that the builder can be used again. */
function finish(): Buffer {
  Batch.finishBatchBuffer(builder, Batch.endBatch(builder));
  const written = builder.asUint8Array();
  const frame = Buffer.allocUnsafe(written.length);
  frame.set(written);
  if (frame.length > MAX_KEPT_BYTES) builder = new Builder(1024);
  else builder.clear();
  return frame;
}

function writeNames(ops: readonly OpFields[]): number {
  let size = 0;
  for (const op of ops) size += op.name.length + op.other.length;
  if (size === 0) return 0;
  Batch.startNamesVector(builder, size);
  // A FlatBuffer is built from its end.
  for (let index = ops.length - 1; index >= 0; index--) {
    const { name, other } = ops[index]!;
    for (let at = other.length - 1; at >= 0; at--) builder.writeInt8(other[at]!);
    for (let at = name.length - 1; at >= 0; at--) builder.writeInt8(name[at]!);
  }
  return builder.endVector();
}

function writeLengths(lengths: readonly number[]): number {
  if (lengths.length === 0) return 0;
  Batch.startLengthsVector(builder, lengths.length);
  for (let index = lengths.length - 1; index >= 0; index--) builder.writeInt32(lengths[index]!);
  return builder.endVector();
}

function writeOps(ops: readonly OpFields[], messages: number): number {
  Batch.startOpsVector(builder, ops.length);
  let first = messages;
  for (let index = ops.length - 1; index >= 0; index--) {
    const { kind, mode, name, other, id, count, amount, number, ms } = ops[index]!;
    first -= count;
    Op.createOp(
      builder,
      kind,
      mode,
      name.length,
      other.length,
      id,
      first,
      count,
      amount,
      0,
      number,
      ms,
    );
  }
  return builder.endVector();
}

export function writeBatch(counters: Counters, columns?: Columns): Buffer {
  const bodies = columns?.bodies.length ? builder.createByteVector(columns.bodies) : 0;
  const lengths = columns ? writeLengths(columns.lengths) : 0;
  const names = columns ? writeNames(columns.ops) : 0;
  const ops = columns ? writeOps(columns.ops, columns.lengths.length) : 0;
  Batch.startBatch(builder);
  Batch.addSequence(builder, counters.sequence);
  Batch.addReceived(builder, counters.received);
  Batch.addPing(builder, counters.ping);
  Batch.addPong(builder, counters.pong);
  Batch.addOps(builder, ops);
  Batch.addNames(builder, names);
  Batch.addLengths(builder, lengths);
  Batch.addBodies(builder, bodies);
  return finish();
}

export function writeHello({ token, link, attempt, received, observer }: Greeting): Buffer {
  const tokenVector = builder.createByteVector(token);
  const hello = Hello.createHello(builder, PROTOCOL_VERSION, tokenVector, link, attempt, observer);
  Batch.startBatch(builder);
  Batch.addReceived(builder, received);
  Batch.addHello(builder, hello);
  return finish();
}
