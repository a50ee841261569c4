import { MIN_POOLED_BYTES, recycleFrame } from "../../wire/frame-pool";
import { NO_BYTES } from "../../wire/schema";
import type { Draft } from "./outgoing-batch";
import type { Link } from "./link";
import type { Operation } from "./operation";
import { Queue } from "../../util/fifo";

/** What may be on the wire unconfirmed. The rest stays behind, where it can still be withdrawn. */
const WINDOW_BYTES = 4 * 1024 * 1024;
const WINDOW_BATCHES = 512;
/** Batches that nobody awaits are confirmed along with other traffic, or asked for after this. */
const ASK_AFTER_BYTES = 256 * 1024;
const ASK_AFTER_BATCHES = 128;

/** The batches that have left on one link and are not confirmed. It numbers them and their ops. */
export class SendWindow {
  bytes = 0;

  private readonly sent = new Queue<Draft>();
  private confirmedSequence = 0;
  private lastResent = 0;
  private nextTicket = 0;
  private unaskedBytes = 0;
  private unaskedBatches = 0;

  constructor(private readonly link: Link) {}

  get isEmpty(): boolean {
    return this.sent.length === 0;
  }

  get hasRoom(): boolean {
    return this.bytes < WINDOW_BYTES && this.sent.length < WINDOW_BATCHES;
  }

  drafts(): Draft[] {
    return this.sent.toArray();
  }

  transmit(draft: Draft): void {
    for (const op of draft.ops) op.ticket = this.nextTicket++;
    this.sent.push(draft);
    this.bytes += draft.bytes;
    this.unaskedBytes += draft.bytes;
    const ask =
      draft.urgent ||
      // A burst's memory comes back soon, even if nothing follows it.
      (this.sent.length === 1 && draft.bytes > MIN_POOLED_BYTES) ||
      this.unaskedBytes >= ASK_AFTER_BYTES ||
      ++this.unaskedBatches >= ASK_AFTER_BATCHES;
    if (ask) this.unaskedBytes = this.unaskedBatches = 0;
    draft.frame = this.link.transmit(this.confirmedSequence + this.sent.length, ask, draft);
    draft.bodies = NO_BYTES;
    draft.lengths = [];
  }

  /** The broker passes over what it already has. */
  retransmit(): void {
    for (const draft of this.drafts()) this.link.send(draft.frame!);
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
  takeConfirmed(sequence: number): Draft | undefined {
    const draft = this.confirmedSequence < sequence ? this.sent.shift() : undefined;
    if (!draft) return undefined;
    this.confirmedSequence++;
    this.bytes -= draft.bytes;
    // A frame that was sent twice may be confirmed while a socket still holds its second copy.
    if (this.confirmedSequence > this.lastResent) recycleFrame(draft.frame!);
    return draft;
  }
}
