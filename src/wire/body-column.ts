import { markAsUntransferable } from "node:worker_threads";
import { unpack } from "./body";
import { BodyReader } from "./body-reader";
import { EncodedBody } from "./encoded-body";
import { PACKED, SIZE_MASK } from "./schema";

/** How bodies are handed over: as they travel, or decoded with this type for 64-bit integers. */
export type BodyFormat = "encoded" | "bigint" | "number";

/** Buffer's own constructor for views, which skips the checks that `subarray` makes. */
const BufferView = (Buffer as unknown as Record<symbol, unknown>)[Symbol.species] as new (
  memory: ArrayBufferLike,
  offset: number,
  length: number,
) => Buffer;

/** The messages of one frame. Raw bodies are views of it. */
export class BodyColumn {
  /** All that stays in memory while this does. */
  readonly memory: ArrayBufferLike;
  private readonly base: number;
  /** Views made so far, kept only if several ops share messages. */
  private views: (Buffer | undefined)[] | undefined;
  private reader: BodyReader | undefined;

  constructor(
    private readonly frame: Buffer,
    private readonly lengthsAt: number,
    /** Where each body starts in the frame, and where the last one ends. */
    private readonly starts: readonly number[],
  ) {
    this.memory = frame.buffer;
    this.base = frame.byteOffset;
    // Giving one body to another thread would take its neighbours, and a socket's read buffer, along.
    if (starts.length > 1) markAsUntransferable(this.memory);
  }

  shareViews(): void {
    this.views = new Array<Buffer | undefined>(this.starts.length - 1);
  }

  read(index: number, format: BodyFormat): unknown {
    return (format !== "encoded" && this.views?.[index]) || this.decode(index, format);
  }

  private decode(index: number, format: BodyFormat): unknown {
    if (format === "encoded") return this.encoded(index);
    const flags = this.flagsOf(index);
    if (flags === 0)
      return this.views ? (this.views[index] = this.bytes(index)) : this.bytes(index);
    if (flags === PACKED) {
      this.reader ??= new BodyReader(this.frame);
      return unpack(this.reader, this.starts[index]!, this.starts[index + 1]!, format);
    }
    const { payload } = this.encoded(index).parts();
    return flags & PACKED ? unpack(payload, 0, payload.length, format) : payload;
  }

  encoded(index: number): EncodedBody {
    return new EncodedBody(this.bytes(index), this.flagsOf(index));
  }

  bytes(index: number): Buffer {
    const start = this.starts[index]!;
    return new BufferView(this.memory, this.base + start, this.starts[index + 1]! - start);
  }

  /** What a range of messages takes up, with their lengths. */
  sizeOf(first: number, end: number): number {
    return 4 * (end - first) + this.starts[end]! - this.starts[first]!;
  }

  /** A range of messages, as they travel. */
  range(first: number, end: number): { lengths: number[]; bodies: Buffer } {
    const lengths = new Array<number>(end - first);
    for (let index = first; index < end; index++) {
      lengths[index - first] = this.frame.readInt32LE(this.lengthsAt + 4 * index);
    }
    return { lengths, bodies: this.frame.subarray(this.starts[first], this.starts[end]) };
  }

  /** A range of messages in memory of their own, numbered from 0. */
  copy(first: number, end: number): BodyColumn {
    const { frame, lengthsAt, starts } = this;
    const copy = Buffer.allocUnsafeSlow(this.sizeOf(first, end));
    const bodiesAt = frame.copy(copy, 0, lengthsAt + 4 * first, lengthsAt + 4 * end);
    frame.copy(copy, bodiesAt, starts[first], starts[end]);
    const shift = bodiesAt - starts[first]!;
    return new BodyColumn(
      copy,
      0,
      starts.slice(first, end + 1).map((start) => start + shift),
    );
  }

  private flagsOf(index: number): number {
    return (this.frame[this.lengthsAt + 4 * index + 3]! << 24) & ~SIZE_MASK;
  }
}
