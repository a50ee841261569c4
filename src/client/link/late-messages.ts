import { copyBytes, dataViewOf } from "../../util/bytes";
import { allocateFrame, recycleFrame } from "../../wire/frame-pool";
import { SIZE_MASK } from "../../wire/schema";
import type { OutgoingBatch } from "./outgoing-batch";

/**
 * Messages that joined an earlier op of the open batch. On the wire each op's messages are
 * consecutive, so these wait here until the batch is sealed.
 */
export class LateMessages {
  private readonly memory: Buffer;
  private used = 0;
  private readonly lengths: number[] = [];
  private readonly opIndexes: number[] = [];

  constructor(maxBytes: number) {
    this.memory = allocateFrame(maxBytes);
  }

  /** `flags` are the top bits of its length. */
  add(opIndex: number, body: Uint8Array, flags: number): void {
    this.memory.set(body, this.used);
    this.used += body.length;
    this.lengths.push(body.length | flags);
    this.opIndexes.push(opIndex);
  }

  /** Puts each message after its op's others. The batch's new bodies are from the frame pool. */
  mergeInto(batch: OutgoingBatch): Buffer {
    const { ops } = batch;
    const lengths = new Array<number>(batch.lengths.length + this.lengths.length);
    const bodies = allocateFrame(batch.bodies.length + this.used);
    const [early, late, merged] = [
      dataViewOf(batch.bodies),
      dataViewOf(this.memory),
      dataViewOf(bodies),
    ];
    // For each op: first the room that its late messages take, and then where the next one goes.
    const indexes = new Int32Array(ops.length);
    const offsets = new Int32Array(ops.length);
    for (let message = 0; message < this.lengths.length; message++) {
      const op = this.opIndexes[message]!;
      indexes[op]!++;
      offsets[op]! += this.lengths[message]! & SIZE_MASK;
    }

    for (let op = 0, message = 0, from = 0, index = 0, to = 0; op < ops.length; op++) {
      const [lateCount, lateBytes] = [indexes[op]!, offsets[op]!];
      let size = 0;
      for (let left = ops[op]!.count - lateCount; left > 0; left--) {
        size += (lengths[index++] = batch.lengths[message++]!) & SIZE_MASK;
      }
      copyBytes(early, from, merged, to, size);
      indexes[op] = index;
      offsets[op] = to + size;
      from += size;
      index += lateCount;
      to += size + lateBytes;
    }

    for (let message = 0, from = 0; message < this.lengths.length; message++) {
      const op = this.opIndexes[message]!;
      const size = (lengths[indexes[op]!++] = this.lengths[message]!) & SIZE_MASK;
      copyBytes(late, from, merged, offsets[op]!, size);
      offsets[op]! += size;
      from += size;
    }
    recycleFrame(this.memory);
    batch.lengths = lengths;
    return (batch.bodies = bodies);
  }
}
