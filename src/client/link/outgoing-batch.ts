import { NO_BYTES, OpKind, SIZE_MASK } from "../../wire/schema";
import type { Columns } from "../../wire/write-batch";
import type { Operation } from "./operation";

/** What a message and an op count for in the outbox, beyond their bytes. */
export const MESSAGE_OVERHEAD_BYTES = 16;
const OP_OVERHEAD_BYTES = 64;

/** A batch, from its first op until the broker confirms it. */
export class OutgoingBatch implements Columns {
  ops: Operation[] = [];
  lengths: number[] = [];
  bodies = NO_BYTES;
  /** Set when it is first sent, and sent again as it is after a break. */
  frame: Buffer | undefined;
  bytes = 0;
  requests = 0;
  keys = 0;
  /** Somebody awaits its confirmation. */
  urgent = false;
  /** The outbox's time without progress when this was sealed; Infinity once it has timed out. */
  stalledAtSeal = 0;

  /** Shows each op that asks for them its messages. */
  seal(): void {
    let index = 0;
    let offset = 0;
    for (const op of this.ops) {
      const own = this.lengths.slice(index, (index += op.count));
      const start = offset;
      offset += totalSize(own);
      op.sealed?.(own, this.bodies.subarray(start, offset));
    }
  }

  /** Removes the withdrawn ops of an unsent batch, with their messages. */
  prune(): void {
    if (!this.ops.some(isWithdrawn)) return;
    const { ops, lengths, bodies } = this;
    const parts: Uint8Array[] = [];
    this.ops = [];
    this.lengths = [];
    this.bytes = 0;
    let index = 0;
    let offset = 0;
    for (const op of ops) {
      const own = lengths.slice(index, (index += op.count));
      const part = bodies.subarray(offset, (offset += totalSize(own)));
      if (isWithdrawn(op)) continue;
      this.ops.push(op);
      this.lengths.push(...own);
      this.bytes += opBytes(op) + part.length + own.length * MESSAGE_OVERHEAD_BYTES;
      parts.push(part);
    }
    this.bodies = Buffer.concat(parts);
  }

  /** The ops of an unsent batch that hold a message over the limit. */
  oversized(maxMessageBytes: number): Operation[] {
    let index = 0;
    return this.ops.filter((op) =>
      this.lengths
        .slice(index, (index += op.count))
        .some((length) => (length & SIZE_MASK) > maxMessageBytes),
    );
  }
}

export function opBytes(op: Operation): number {
  return OP_OVERHEAD_BYTES + op.name.length + op.other.length + (op.options?.length ?? 0);
}

function isWithdrawn(op: Operation): boolean {
  return op.kind === OpKind.Skip;
}

function totalSize(lengths: number[]): number {
  return lengths.reduce((sum, length) => sum + (length & SIZE_MASK), 0);
}
