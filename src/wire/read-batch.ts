import { ByteBuffer } from "flatbuffers";
import { type ErrorCode, HeadraceError } from "../api/errors";
import { BodyColumn } from "./body-column";
import { Batch, Code, Op, type OpKind, SIZE_MASK } from "./schema";

// Where a Batch's vtable holds its columns.
const OPS = 14;
const NAMES = 16;
const LENGTHS = 18;
const BODIES = 20;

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

/** A frame from the broker, with every range in it checked. */
export class IncomingBatch {
  readonly header: Batch;
  readonly ops: IncomingOp[] = [];
  readonly bodies: BodyColumn;
  private readonly frame: Buffer;
  private readonly reader: ByteBuffer;

  constructor(frame: Buffer) {
    this.frame = frame;
    this.reader = new ByteBuffer(frame);
    check(frame.length >= 12 && Batch.bufferHasIdentifier(this.reader), "it has no identifier");
    this.header = Batch.getRootAsBatch(this.reader);
    const vtable = this.header.bb_pos - this.reader.readInt32(this.header.bb_pos);
    check(this.holds(this.header.bb_pos, 4) && this.holds(vtable, 4), "its table is outside it");
    const lengths = this.column(LENGTHS, 4);
    this.bodies = new BodyColumn(frame, lengths.start, this.readStarts(lengths));
    this.readOps(lengths.count);
  }

  /** An op's one message, as text. */
  text(op: IncomingOp): string {
    return op.count === 1 ? this.bodies.bytes(op.first).toString() : "";
  }

  private holds(start: number, size: number): boolean {
    return start >= 0 && size >= 0 && start + size <= this.frame.length;
  }

  private column(field: number, itemSize: number): { start: number; count: number } {
    const offset = this.reader.__offset(this.header.bb_pos, field);
    if (offset === 0) return { start: 0, count: 0 };
    const start = this.reader.__vector(this.header.bb_pos + offset);
    const count = this.reader.__vector_len(this.header.bb_pos + offset);
    check(this.holds(start, count * itemSize), "a column runs past its end");
    return { start, count };
  }

  private readStarts({ start, count }: { start: number; count: number }): number[] {
    const bodies = this.column(BODIES, 1);
    const starts = new Array<number>(count + 1);
    let at = bodies.start;
    for (let index = 0; index < count; index++) {
      starts[index] = at;
      at += this.reader.readInt32(start + 4 * index) & SIZE_MASK;
    }
    starts[count] = at;
    check(at === bodies.start + bodies.count, "its lengths and bodies disagree");
    return starts;
  }

  private readOps(messages: number): void {
    const { start, count } = this.column(OPS, Op.sizeOf());
    const names = this.column(NAMES, 1);
    let at = names.start;
    const takeName = (size: number): string =>
      size === 0 ? "" : this.frame.toString("utf8", at, (at += size));

    let uses = 0;
    const op = new Op();
    for (let index = 0; index < count; index++) {
      op.__init(start + index * Op.sizeOf(), this.reader);
      const read: IncomingOp = {
        kind: op.kind(),
        mode: op.mode(),
        name: takeName(op.nameSize()),
        other: takeName(op.otherSize()),
        id: op.id(),
        first: op.first(),
        count: op.count(),
        amount: op.amount(),
        extra: op.extra(),
        number: op.number(),
        ms: op.ms(),
      };
      check(read.first + read.count <= messages, "an op's messages run past the last");
      uses += read.count;
      this.ops.push(read);
    }
    check(at === names.start + names.count, "its ops and names disagree");
    if (uses > messages) this.bodies.shareViews();
  }
}
