import { randomBytes } from "node:crypto";
import type { Msg, NatsConnection, Subscription } from "@nats-io/transport-node";
import { HeadraceError, messageOf } from "../../api/errors";
import { setImmediate } from "../../util/timers";
import { allocateFrame, MIN_POOLED_BYTES, recycleFrame } from "../../wire/frame-pool";
import { natsUnreachable } from "./connection";
import { decodeParcel, encodeParcel, type Parcel } from "../ops/parcel";

// Each NATS message starts with: a version, flags, the sending broker's id, and a sequence number.
const VERSION = 1;
const ID_AT = 2;
const SEQUENCE_AT = 10;
const HEADER_BYTES = 16;
const FIRST_PART = 1;
const LAST_PART = 2;

/** What may be written to NATS and not yet known to have reached it. */
const MAX_UNFLUSHED_BYTES = 128 * 1024 * 1024;
const NO_RESPONDERS = 503;
const FORGET_SENDER_MS = 60_000;

export interface Arrival {
  /** Undefined if NATS says that nobody received a parcel which named this subject for replies. */
  parcel: Parcel | undefined;
  subject: string;
  reply: string;
}

interface Sender {
  sequence: number;
  parts: Buffer[];
  idleMs: number;
}

/** Carries parcels over core NATS: of any size, at most once, and in each broker's order. */
export class NatsPublisher {
  readonly id = randomBytes(SEQUENCE_AT - ID_AT).toString("hex");
  connected = true;

  private readonly idBytes = Buffer.from(this.id, "hex");
  private readonly senders = new Map<string, Sender>();
  private sequence = 0;
  private unflushedBytes = 0;
  private bytesSinceFlush = 0;
  private readonly messagesSinceFlush: Buffer[] = [];
  private nextFlush: Promise<boolean> | undefined;

  constructor(
    readonly connection: NatsConnection,
    private readonly warn: (text: string) => void,
  ) {}

  get maxPayload(): number {
    return this.connection.info?.max_payload ?? 1024 * 1024;
  }

  /** Throws if the parcel cannot be sent. `whole` is for a subject that has several subscribers. */
  publish(subject: string, parcel: Parcel, reply?: string, whole = false): void {
    if (!this.connected) throw natsUnreachable();
    if (this.unflushedBytes > MAX_UNFLUSHED_BYTES) {
      throw new HeadraceError("BROKER_FULL", "NATS is not keeping up, so this did not cross.");
    }
    const frame = encodeParcel(parcel);
    const room = this.maxPayload - HEADER_BYTES;
    if (whole && frame.length > room) throw payloadTooLarge(parcel.bodies.length, this.maxPayload);
    for (let at = 0; at < frame.length; at += room) {
      const part = frame.subarray(at, at + room);
      const message = allocateFrame(HEADER_BYTES + part.length);
      message[0] = VERSION;
      message[1] = (at === 0 ? FIRST_PART : 0) | (at + room >= frame.length ? LAST_PART : 0);
      message.set(this.idBytes, ID_AT);
      message.writeUIntLE(++this.sequence, SEQUENCE_AT, HEADER_BYTES - SEQUENCE_AT);
      message.set(part, HEADER_BYTES);
      this.connection.publish(subject, message, reply === undefined ? undefined : { reply });
      // The NATS client may hold it until a flush has ended.
      if (message.length > MIN_POOLED_BYTES) this.messagesSinceFlush.push(message);
    }
    this.unflushedBytes += frame.length;
    this.bytesSinceFlush += frame.length;
    recycleFrame(frame);
    if (this.bytesSinceFlush > MAX_UNFLUSHED_BYTES / 128) void this.flush();
  }

  /** Whether all that was published and subscribed so far has reached NATS. One ping a turn. */
  flush(): Promise<boolean> {
    return (this.nextFlush ??= new Promise((resolve) => {
      setImmediate(() => {
        const bytes = this.bytesSinceFlush;
        const messages = this.messagesSinceFlush.splice(0);
        this.nextFlush = undefined;
        this.bytesSinceFlush = 0;
        const end = (reached: boolean): void => {
          this.unflushedBytes -= bytes;
          if (reached) messages.forEach(recycleFrame);
          resolve(reached);
        };
        if (!this.connected) return end(false);
        this.connection.flush().then(
          () => end(true),
          () => end(false),
        );
      });
    }));
  }

  subscribe(subject: string, onArrival: (arrival: Arrival) => void, queue?: string): Subscription {
    return this.connection.subscribe(subject, {
      queue,
      callback: (error, message) => {
        try {
          if (error) throw error;
          const parcel = this.reassemble(message);
          if (parcel || message.headers?.code === NO_RESPONDERS) {
            onArrival({ parcel, subject: message.subject, reply: message.reply ?? "" });
          }
        } catch (cause) {
          this.warn(`A message from NATS was dropped: ${messageOf(cause)}`);
        }
      },
    });
  }

  tick(elapsedMs: number): void {
    for (const [id, sender] of this.senders) {
      if ((sender.idleMs += elapsedMs) > FORGET_SENDER_MS) this.senders.delete(id);
    }
  }

  /** Gives a parcel once its last part has come. */
  private reassemble({ data, headers }: Msg): Parcel | undefined {
    if (headers?.code === NO_RESPONDERS) return undefined;
    const message = Buffer.from(data.buffer, data.byteOffset, data.length);
    if (message.length < HEADER_BYTES || message[0] !== VERSION) {
      throw new Error("it is not from a broker of this version.");
    }
    const id = message.toString("hex", ID_AT, SEQUENCE_AT);
    const sequence = message.readUIntLE(SEQUENCE_AT, HEADER_BYTES - SEQUENCE_AT);
    const sender = this.senders.get(id) ?? { sequence: 0, parts: [], idleMs: 0 };
    this.senders.set(id, sender);
    // Overlapping patterns each bring a copy.
    if (sequence === sender.sequence) return undefined;
    if (sequence < sender.sequence)
      throw new Error("later ones overtook it as its sender reconnected.");

    const continues = sender.parts.length > 0 && sequence === sender.sequence + 1;
    const first = (message[1]! & FIRST_PART) !== 0;
    if (sender.parts.length > 0 && (first || !continues)) {
      this.warn("A message from NATS was dropped: some of its parts never came.");
      sender.parts = [];
    }
    sender.sequence = sequence;
    sender.idleMs = 0;
    if (!first && !continues) return undefined;
    sender.parts.push(message.subarray(HEADER_BYTES));
    if (!(message[1]! & LAST_PART)) return undefined;
    const parts = sender.parts.splice(0);
    return decodeParcel(parts.length === 1 ? parts[0]! : Buffer.concat(parts));
  }
}

export function payloadTooLarge(size: number, maxPayload: number): HeadraceError {
  return new HeadraceError(
    "MESSAGE_TOO_LARGE",
    `A message of ${size} bytes, with its headers, is over NATS's max_payload of ${maxPayload}. ` +
      "Send less, or raise that on the NATS servers.",
  );
}
