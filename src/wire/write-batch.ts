import { Builder } from "flatbuffers";
import { allocateFrame } from "./frame-pool";
import {
  Batch,
  Hello,
  NO_BYTES,
  Op,
  type OpKind,
  PROTOCOL_REVISION,
  PROTOCOL_VERSION,
} from "./schema";

export interface OpFields {
  kind: OpKind;
  mode: number;
  name: Uint8Array;
  other: Uint8Array;
  id: number;
  /** How many of the batch's messages are this op's. */
  count: number;
  amount: number;
  extra: number;
  number: number;
  ms: number;
}

export interface Columns {
  ops: readonly OpFields[];
  lengths: readonly number[];
  bodies: Uint8Array;
}

interface BatchHeader {
  sequence: number;
  received: number;
  ping: number;
  pong: number;
}

interface HelloFields {
  token: Uint8Array;
  link: number;
  attempt: number;
  received: number;
  internal: boolean;
}

const builder = new Builder(1024);

/** Copies the frame out, with `bodies` as the content of the empty vector that it ends with. */
function finish(bodies = NO_BYTES): Buffer {
  Batch.finishBatchBuffer(builder, Batch.endBatch(builder));
  const head = builder.asUint8Array();
  const frame = allocateFrame(head.length + bodies.length);
  frame.set(head);
  if (bodies.length > 0) {
    frame.writeUInt32LE(bodies.length, head.length - 4);
    frame.set(bodies, head.length);
  }
  builder.clear();
  return frame;
}

/** What is written first ends up last, so the bodies can follow without passing through here. */
function reserveBodies(): number {
  Batch.startBodiesVector(builder, 0);
  return builder.endVector();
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
    const { kind, mode, name, other, id, count, amount, extra, number, ms } = ops[index]!;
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
      extra,
      number,
      ms,
    );
  }
  return builder.endVector();
}

export function writeBatch(header: BatchHeader, columns?: Columns): Buffer {
  const bodies = columns?.bodies.length ? reserveBodies() : 0;
  const lengths = columns ? writeLengths(columns.lengths) : 0;
  const names = columns ? writeNames(columns.ops) : 0;
  const ops = columns ? writeOps(columns.ops, columns.lengths.length) : 0;
  Batch.startBatch(builder);
  Batch.addSequence(builder, header.sequence);
  Batch.addReceived(builder, header.received);
  Batch.addPing(builder, header.ping);
  Batch.addPong(builder, header.pong);
  Batch.addOps(builder, ops);
  Batch.addNames(builder, names);
  Batch.addLengths(builder, lengths);
  Batch.addBodies(builder, bodies);
  return finish(columns?.bodies);
}

export function writeHello({ token, link, attempt, received, internal }: HelloFields): Buffer {
  const tokenVector = builder.createByteVector(token);
  const hello = Hello.createHello(
    builder,
    PROTOCOL_VERSION,
    tokenVector,
    link,
    attempt,
    internal,
    PROTOCOL_REVISION,
  );
  Batch.startBatch(builder);
  Batch.addReceived(builder, received);
  Batch.addHello(builder, hello);
  return finish();
}
