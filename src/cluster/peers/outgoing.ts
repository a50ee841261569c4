import { clockMs } from "../../util/clock";
import { Fifo } from "../../util/fifo";
import { recycleFrame } from "../../wire/frame-pool";
import { type OpFields, writeBatch } from "../../wire/write-batch";
import { groupMessagesIn } from "../ops/bridge-ops";
import { fieldsOf, NO_HEADER, type Parcel } from "../ops/parcel";
import { FIRST_PART, LAST_PART, type Position } from "./envelope";

const BATCH_BYTES = 96 * 1024;
const OP_BYTES = 64;
/** Far below what makes NATS slow a sender down, or cut off a broker that has stopped reading. */
const WINDOW_BYTES = 4 * 1024 * 1024;

export interface Part extends Position {
  flags: number;
  content: Buffer;
}

export interface Carrier {
  readonly maxContentBytes: number;
  /** Returns the envelope, or nothing if it could not be published. */
  publish(part: Part): Buffer | undefined;
}

/** Gathers the ops for one other broker into numbered envelopes. None is ever sent twice. */
export class Outgoing {
  /** Of the last envelope that was published or dropped. A broker that is met again starts higher. */
  readonly sent: Position = { sequence: Math.floor(1000 * clockMs()), groupMessages: 0 };
  /** All that have been added. */
  groupMessages = 0;

  private lastSealed = this.sent.sequence;
  private lastSettled = this.sent.sequence;
  private ops: OpFields[] = [];
  private lengths: number[] = [];
  private bodies: Uint8Array[] = [];
  private openBytes = 0;
  private readonly queued = new Fifo<Part & { frame: Buffer | undefined }>();
  private readonly inFlight = new Fifo<{ sequence: number; envelope: Buffer }>();
  private inFlightBytes = 0;
  private readonly waiters = new Fifo<{ sequence: number; resolve: () => void }>();

  constructor(private readonly carrier: Carrier) {}

  /** Returns the number of the envelope in which the op's batch starts. */
  add(op: Parcel): number {
    const sequence = this.lastSealed + 1;
    this.ops.push(fieldsOf(op));
    for (const length of op.lengths) this.lengths.push(length);
    if (op.bodies.length > 0) this.bodies.push(op.bodies);
    this.groupMessages += groupMessagesIn(op);
    this.openBytes += OP_BYTES + 4 * op.lengths.length + op.bodies.length;
    if (this.openBytes >= BATCH_BYTES) this.flush();
    return sequence;
  }

  /** Ends the open batch, and publishes what the window has room for. */
  flush(): void {
    if (this.ops.length > 0) this.seal();
    while (this.queued.length > 0 && this.inFlightBytes < WINDOW_BYTES) {
      const part = this.queued.shift()!;
      const envelope = this.carrier.publish(part);
      if (part.frame) recycleFrame(part.frame);
      this.sent.sequence = part.sequence;
      if (part.flags & LAST_PART) this.sent.groupMessages = part.groupMessages;
      if (envelope) {
        this.inFlight.push({ sequence: part.sequence, envelope });
        this.inFlightBytes += envelope.length;
      } else {
        this.settle(part.sequence);
      }
    }
  }

  /** Envelopes up to this one have been applied, or will not be waited for. */
  settle(sequence: number): void {
    this.lastSettled = Math.max(this.lastSettled, Math.min(sequence, this.sent.sequence));
    while (this.inFlight.length > 0 && this.inFlight.at(0)!.sequence <= this.lastSettled)
      this.inFlightBytes -= this.inFlight.shift()!.envelope.length;
    while (this.waiters.length > 0 && this.waiters.at(0)!.sequence <= this.lastSettled)
      this.waiters.shift()!.resolve();
  }

  /** As `settle`, for envelopes that NATS's client has surely written, whose memory can be reused. */
  confirm(sequence: number): void {
    for (let index = 0; (this.inFlight.at(index)?.sequence ?? Infinity) <= sequence; index++)
      recycleFrame(this.inFlight.at(index)!.envelope);
    this.settle(sequence);
  }

  /** Resolves once all that has been added is settled. */
  settled(): Promise<void> {
    this.flush();
    const sequence = this.lastSealed;
    if (sequence <= this.lastSettled) return Promise.resolve();
    return new Promise((resolve) => this.waiters.push({ sequence, resolve }));
  }

  private seal(): void {
    const { ops, lengths, bodies, groupMessages } = this;
    const joined = bodies.length === 1 ? bodies[0]! : Buffer.concat(bodies);
    const frame = writeBatch(NO_HEADER, { ops, lengths, bodies: joined });
    [this.ops, this.lengths, this.bodies, this.openBytes] = [[], [], [], 0];
    const room = this.carrier.maxContentBytes;
    for (let at = 0; at < frame.length; at += room) {
      const isLast = at + room >= frame.length;
      this.queued.push({
        sequence: ++this.lastSealed,
        groupMessages,
        flags: (at === 0 ? FIRST_PART : 0) | (isLast ? LAST_PART : 0),
        content: frame.subarray(at, at + room),
        frame: isLast ? frame : undefined,
      });
    }
  }
}
