import { Builder } from "flatbuffers";
import { dataViewOf } from "../util/bytes";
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
  /** A string is ASCII, which then needs no buffer of its own. */
  other: Uint8Array | string;
  id: number;
  /** How many of the batch's messages are this op's. */
  count: number;
  amount: number;
  extra: number;
  number: number;
  ms: number;
  /** A finished FlatBuffer whose root is a JobOptions. It takes the place of `extra`. */
  options?: Uint8Array | undefined;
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

// A batch is a FlatBuffer whose table always has one layout, so it is written without a builder,
// which costs more for an op than all else that a client does with it.
const TABLE_AT = 32;
const AT = {
  ops: 36,
  sequence: 40,
  received: 48,
  ping: 56,
  pong: 64,
  names: 72,
  lengths: 76,
  bodies: 80,
  options: 84,
};
const COUNT_BYTES = 4;
const OP_BYTES = Op.sizeOf();

/** The start of a batch, up to its ops: the root's offset, the identifier, the vtable and the empty table. */
function prefixOf(size: number, vtableAt: number, fields: number[]): Buffer {
  const prefix = Buffer.alloc(size);
  const offsets = fields.map((at) => at - TABLE_AT);
  const vtable = [4 + 2 * fields.length, Math.max(...offsets) + 4, ...offsets];
  prefix.writeUInt32LE(TABLE_AT);
  prefix.write("HDRC", 4);
  vtable.forEach((entry, index) => prefix.writeUInt16LE(entry, vtableAt + 2 * index));
  prefix.writeInt32LE(TABLE_AT - vtableAt, TABLE_AT);
  return prefix;
}

const ABSENT = TABLE_AT;
// In the schema's order. Only a broker writes `clock_ms`.
const FIELDS = [
  AT.sequence,
  AT.received,
  AT.ping,
  AT.pong,
  ABSENT,
  AT.ops,
  AT.names,
  AT.lengths,
  AT.bodies,
];
const PREFIX = prefixOf(84, 8, FIELDS);
/** Its vtable is too long to go before the table, so it follows. */
const PREFIX_WITH_OPTIONS = prefixOf(124, 88, [...FIELDS, ABSENT, ABSENT, ABSENT, AT.options]);

const NO_COLUMNS: Columns = { ops: [], lengths: [], bodies: NO_BYTES };

/** Points a field of the table at a vector, and returns where its items start. */
function startVector(view: DataView, fieldAt: number, at: number, count: number): number {
  view.setUint32(fieldAt, at - fieldAt, true);
  view.setUint32(at, count, true);
  return at + COUNT_BYTES;
}

function writeOps(view: DataView, start: number, ops: readonly OpFields[]): void {
  let at = start;
  let first = 0;
  let tables = 0;
  for (const op of ops) {
    view.setUint8(at, op.kind);
    view.setUint8(at + 1, op.mode);
    view.setUint8(at + 2, op.name.length);
    view.setUint8(at + 3, op.other.length);
    view.setUint32(at + 4, op.id, true);
    view.setUint32(at + 8, first, true);
    view.setUint32(at + 12, op.count, true);
    view.setUint32(at + 16, op.amount, true);
    view.setUint32(at + 20, op.options ? ++tables : op.extra, true);
    view.setFloat64(at + 24, op.number, true);
    view.setFloat64(at + 32, op.ms, true);
    first += op.count;
    at += OP_BYTES;
  }
}

function writeLengths(view: DataView, start: number, lengths: readonly number[]): void {
  for (let index = 0; index < lengths.length; index++)
    view.setInt32(start + 4 * index, lengths[index]!, true);
}

/** Names are short, and a loop copies them faster than `set`. */
function writeNames(frame: Buffer, start: number, ops: readonly OpFields[]): void {
  let at = start;
  for (const { name, other } of ops) {
    for (let index = 0; index < name.length; index++) frame[at++] = name[index]!;
    if (typeof other === "string")
      for (let index = 0; index < other.length; index++) frame[at++] = other.charCodeAt(index);
    else for (let index = 0; index < other.length; index++) frame[at++] = other[index]!;
  }
}

/** A FlatBuffer can be moved, as long as its widest values stay aligned. */
function aligned(at: number): number {
  return (at + 7) & ~7;
}

function endOfTables(start: number, tables: Uint8Array[]): number {
  const vectorEnd = aligned(start) + COUNT_BYTES + 4 * tables.length;
  return tables.reduce((end, table) => aligned(end) + table.length, vectorEnd);
}

function writeTables(frame: Buffer, view: DataView, start: number, tables: Uint8Array[]): void {
  frame.fill(0, start);
  let itemAt = startVector(view, AT.options, aligned(start), tables.length);
  let at = aligned(itemAt + 4 * tables.length);
  for (const table of tables) {
    frame.set(table, at);
    view.setUint32(itemAt, at + view.getUint32(at, true) - itemAt, true);
    itemAt += 4;
    at = aligned(at + table.length);
  }
}

export function writeBatch(header: BatchHeader, { ops, lengths, bodies } = NO_COLUMNS): Buffer {
  let nameBytes = 0;
  let tables: Uint8Array[] | undefined;
  for (const op of ops) {
    nameBytes += op.name.length + op.other.length;
    if (op.options) (tables ??= []).push(op.options);
  }
  const prefix = tables ? PREFIX_WITH_OPTIONS : PREFIX;
  const lengthsAt = prefix.length + COUNT_BYTES + OP_BYTES * ops.length;
  const namesAt = lengthsAt + COUNT_BYTES + 4 * lengths.length;
  const bodiesAt = (namesAt + COUNT_BYTES + nameBytes + 3) & ~3;
  const bodiesEnd = bodiesAt + COUNT_BYTES + bodies.length;
  const frame = allocateFrame(tables ? endOfTables(bodiesEnd, tables) : bodiesEnd);
  const view = dataViewOf(frame);

  frame.set(prefix);
  view.setFloat64(AT.sequence, header.sequence, true);
  view.setFloat64(AT.received, header.received, true);
  view.setFloat64(AT.ping, header.ping, true);
  view.setFloat64(AT.pong, header.pong, true);
  // The padding after the names must not show what the memory held before.
  view.setUint32(bodiesAt - 4, 0);
  writeOps(view, startVector(view, AT.ops, prefix.length, ops.length), ops);
  writeLengths(view, startVector(view, AT.lengths, lengthsAt, lengths.length), lengths);
  writeNames(frame, startVector(view, AT.names, namesAt, nameBytes), ops);
  frame.set(bodies, startVector(view, AT.bodies, bodiesAt, bodies.length));
  if (tables) writeTables(frame, view, bodiesEnd, tables);
  return frame;
}

export function writeHello({ token, link, attempt, received, internal }: HelloFields): Buffer {
  const builder = new Builder(256);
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
  Batch.finishBatchBuffer(builder, Batch.endBatch(builder));
  return Buffer.from(builder.asUint8Array());
}
