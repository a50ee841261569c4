import { Fifo } from "../../util/fifo";
import { MIN_POOLED_BYTES, recycleFrame } from "../../wire/frame-pool";
import { NO_BYTES } from "../../wire/schema";
import type { Link } from "./link";
import type { Operation } from "./operation";
import type { OutgoingBatch } from "./outgoing-batch";

/** What may be on the wire unconfirmed. The rest stays behind, where it can still be withdrawn. */
const WINDOW_BYTES = 4 * 1024 * 1024;
const WINDOW_BATCHES = 512;
/** Batches that nobody awaits are confirmed along with other traffic, or asked for after this. */
const CONFIRM_AFTER_BYTES = 256 * 1024;
const CONFIRM_AFTER_BATCHES = 128;

/** The batches that were sent on one link and are not confirmed. It numbers them and their ops. */
export class SendWindow {
  bytes = 0;

  private readonly sent = new Fifo<OutgoingBatch>();
  private confirmedSequence = 0;
  private lastResent = 0;
  private nextTicket = 0;
  private unrequestedBytes = 0;
  private unrequestedBatches = 0;

  constructor(private readonly link: Link) {}

  get isEmpty(): boolean {
    return this.sent.length === 0;
  }

  get hasRoom(): boolean {
    return this.bytes < WINDOW_BYTES && this.sent.length < WINDOW_BATCHES;
  }

  batches(): OutgoingBatch[] {
    return this.sent.toArray();
  }

  transmit(batch: OutgoingBatch): void {
    for (const op of batch.ops) op.ticket = this.nextTicket++;
    this.sent.push(batch);
    this.bytes += batch.bytes;
    this.unrequestedBytes += batch.bytes;
    const ping =
      batch.urgent ||
      // A burst's memory comes back soon, even if nothing follows it.
      (this.sent.length === 1 && batch.bytes > MIN_POOLED_BYTES) ||
      this.unrequestedBytes >= CONFIRM_AFTER_BYTES ||
      ++this.unrequestedBatches >= CONFIRM_AFTER_BATCHES;
    if (ping) this.unrequestedBytes = this.unrequestedBatches = 0;
    batch.frame = this.link.transmit(this.confirmedSequence + this.sent.length, ping, batch);
    batch.bodies = NO_BYTES;
    batch.lengths = [];
  }

  /** The broker passes over what it already has. */
  retransmit(): void {
    for (const batch of this.batches()) this.link.send(batch.frame!);
    this.lastResent = this.confirmedSequence + this.sent.length;
  }

  find(ticket: number): Operation | undefined {
    for (let index = 0; index < this.sent.length; index++) {
      const { ops } = this.sent.at(index)!;
      const op = ops[ticket - ops[0]!.ticket];
      if (op) return op;
    }
    return undefined;
  }

  /** Takes out the oldest batch, if `sequence` covers it. */
  takeConfirmed(sequence: number): OutgoingBatch | undefined {
    const batch = this.confirmedSequence < sequence ? this.sent.shift() : undefined;
    if (!batch) return undefined;
    this.confirmedSequence++;
    this.bytes -= batch.bytes;
    // A frame that was sent twice may be confirmed while a socket still holds its second copy.
    if (this.confirmedSequence > this.lastResent) recycleFrame(batch.frame!);
    return batch;
  }
}
