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
    for (const { op, lengths, bodies } of this.parts()) op.sealed?.(lengths, bodies);
  }

  /** Removes the withdrawn ops of an unsent batch, with their messages. */
  prune(): void {
    if (!this.ops.some(isWithdrawn)) return;
    const kept = this.parts().filter(({ op }) => !isWithdrawn(op));
    this.ops = kept.map(({ op }) => op);
    this.lengths = kept.flatMap(({ lengths }) => lengths);
    this.bodies = Buffer.concat(kept.map(({ bodies }) => bodies));
    this.bytes = this.ops.reduce(
      (sum, op) => sum + opBytes(op),
      this.bodies.length + this.lengths.length * MESSAGE_OVERHEAD_BYTES,
    );
  }

  /** The ops of an unsent batch that hold a message over the limit. */
  oversized(maxMessageBytes: number): Operation[] {
    return this.parts()
      .filter(({ lengths }) => lengths.some((length) => (length & SIZE_MASK) > maxMessageBytes))
      .map(({ op }) => op);
  }

  /** Each op with its own messages. */
  private parts(): { op: Operation; lengths: number[]; bodies: Uint8Array }[] {
    let index = 0;
    let offset = 0;
    return this.ops.map((op) => {
      const lengths = this.lengths.slice(index, (index += op.count));
      return { op, lengths, bodies: this.bodies.subarray(offset, (offset += totalSize(lengths))) };
    });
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
