import { ByteBuffer } from "flatbuffers";
import { type ErrorCode, HeadraceError } from "../api/errors";
import { dataViewOf } from "../util/bytes";
import { BodyColumn } from "./body-column";
import { Batch, Code, type Goodbye, Op, type OpKind, SIZE_MASK, type Welcome } from "./schema";

const IDENTIFIER = Buffer.from("HDRC").readUInt32BE();

// Where a Batch's vtable holds its fields.
const SEQUENCE = 4;
const RECEIVED = 6;
const PING = 8;
const PONG = 10;
const CLOCK_MS = 12;
const OPS = 14;
const NAMES = 16;
const LENGTHS = 18;
const BODIES = 20;
const GOODBYE = 26;
const STORED = 30;
const SENT_TIMES = 32;

const OP_BYTES = Op.sizeOf();

export interface IncomingOp {
  kind: OpKind;
  mode: number;
  name: string;
  other: string;
  id: number;
  first: number;
  count: number;
  amount: number;
  extra: number;
  number: number;
  ms: number;
}

function check(holds: boolean, otherwise: string): asserts holds {
  if (!holds) {
    throw new HeadraceError("PROTOCOL_MISMATCH", `The broker sent a bad batch: ${otherwise}.`);
  }
}

export function errorFrom(code: number, reason: string): HeadraceError {
  return new HeadraceError((Code[code] as ErrorCode | undefined) ?? "PROTOCOL_MISMATCH", reason);
}

/**
 * A frame from the broker, with every range in it checked. The generated readers serve only the
 * handshake: they take a byte at a time, and setting one up costs more than a small batch does.
 */
export class IncomingBatch {
  readonly sequence: number;
  readonly received: number;
  readonly ping: number;
  readonly pong: number;
  readonly clockMs: number;
  readonly ops: IncomingOp[] = [];
  readonly bodies: BodyColumn;
  private readonly view: DataView;
  private readonly table: number;
  private readonly vtable: number;
  private sentTimes: { start: number; count: number } | undefined;

  constructor(private readonly frame: Buffer) {
    const view = (this.view = dataViewOf(frame));
    check(frame.length >= 12 && view.getUint32(4) === IDENTIFIER, "it has no identifier");
    this.table = view.getUint32(0, true);
    this.vtable = this.holds(this.table, 4) ? this.table - view.getInt32(this.table, true) : -1;
    const isInside =
      this.holds(this.vtable, 4) && this.holds(this.vtable, view.getUint16(this.vtable, true));
    check(isInside, "its table is outside it");
    this.sequence = this.counter(SEQUENCE);
    this.received = this.counter(RECEIVED);
    this.ping = this.counter(PING);
    this.pong = this.counter(PONG);
    this.clockMs = this.counter(CLOCK_MS);
    const lengths = this.column(LENGTHS, 4);
    this.bodies = new BodyColumn(frame, lengths.start, this.readStarts(lengths));
    this.readOps(lengths.count);
  }

  /** How many of the link's ops the broker has applied, and stored the changes of. */
  get storedOps(): number {
    return this.counter(STORED);
  }

  /** When a Deliver's messages were sent, in ms since 1970. NaN if the broker does not say. */
  sentAt({ extra }: IncomingOp): number {
    if (extra === 0) return NaN;
    const { start, count } = (this.sentTimes ??= this.column(SENT_TIMES, 8));
    return extra <= count ? this.view.getFloat64(start + 8 * (extra - 1), true) : NaN;
  }

  welcome(): Welcome | null {
    return this.root().welcome();
  }

  goodbye(): Goodbye | null {
    return this.find(GOODBYE, 4) === 0 ? null : this.root().goodbye();
  }

  /** An op's one message, as text. */
  text(op: IncomingOp): string {
    return op.count === 1 ? this.bodies.bytes(op.first).toString() : "";
  }

  private root(): Batch {
    return Batch.getRootAsBatch(new ByteBuffer(this.frame));
  }

  private holds(start: number, size: number): boolean {
    return start >= 0 && start + size <= this.frame.length;
  }

  /** Where a field is in the frame; 0 if it is absent. */
  private find(field: number, size: number): number {
    const { view, vtable } = this;
    const offset =
      field + 2 <= view.getUint16(vtable, true) ? view.getUint16(vtable + field, true) : 0;
    if (offset === 0) return 0;
    check(this.holds(this.table + offset, size), "its table is outside it");
    return this.table + offset;
  }

  private counter(field: number): number {
    const at = this.find(field, 8);
    return at === 0 ? 0 : this.view.getFloat64(at, true);
  }

  private column(field: number, itemSize: number): { start: number; count: number } {
    const at = this.find(field, 4);
    if (at === 0) return { start: 0, count: 0 };
    const start = at + this.view.getUint32(at, true) + 4;
    const count = this.holds(start, 0) ? this.view.getUint32(start - 4, true) : 0;
    check(this.holds(start, count * itemSize), "a column runs past its end");
    return { start, count };
  }

  private readStarts({ start, count }: { start: number; count: number }): number[] {
    const bodies = this.column(BODIES, 1);
    const starts = new Array<number>(count + 1);
    let at = bodies.start;
    for (let index = 0; index < count; index++) {
      starts[index] = at;
      at += this.view.getInt32(start + 4 * index, true) & SIZE_MASK;
    }
    starts[count] = at;
    check(at === bodies.start + bodies.count, "its lengths and bodies disagree");
    return starts;
  }

  private readOps(messages: number): void {
    const { start, count } = this.column(OPS, OP_BYTES);
    const names = this.column(NAMES, 1);
    let at = names.start;
    const takeName = (size: number): string =>
      size === 0 ? "" : this.frame.toString("utf8", at, (at += size));

    let uses = 0;
    const { view } = this;
    for (let op = start; op < start + count * OP_BYTES; op += OP_BYTES) {
      const read: IncomingOp = {
        kind: view.getUint8(op),
        mode: view.getUint8(op + 1),
        name: takeName(view.getUint8(op + 2)),
        other: takeName(view.getUint8(op + 3)),
        id: view.getUint32(op + 4, true),
        first: view.getUint32(op + 8, true),
        count: view.getUint32(op + 12, true),
        amount: view.getUint32(op + 16, true),
        extra: view.getUint32(op + 20, true),
        number: view.getFloat64(op + 24, true),
        ms: view.getFloat64(op + 32, true),
      };
      check(read.first + read.count <= messages, "an op's messages run past the last");
      uses += read.count;
      this.ops.push(read);
    }
    check(at === names.start + names.count, "its ops and names disagree");
    if (uses > messages) this.bodies.shareViews();
  }
}
