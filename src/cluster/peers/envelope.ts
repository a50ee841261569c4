// What one broker publishes to another: a header, and then a batch of ops, a part of one, or nothing.
import { allocateFrame } from "../../wire/frame-pool";

/** The first byte of every message between brokers. */
export const VERSION = 2;
export const ID_BYTES = 8;
export const HEADER_BYTES = 48;
export const FIRST_PART = 1;
export const LAST_PART = 2;
/** The sender has stopped hearing the receiver. */
export const NOT_HEARING = 4;

const ID_AT = 2;
const NUMBERS_AT = ID_AT + ID_BYTES;
const NUMBER_BYTES = 6;

/** What the sender says of its own envelopes. */
export interface Position {
  /** Counts those with content. An empty one repeats the last number, so that a gap shows. */
  sequence: number;
  /** How many group messages there have been, this envelope's included. */
  groupMessages: number;
}

/** What the sender says of the receiver's envelopes. */
export interface Receipt extends Position {
  /** The first envelope after the last gap. */
  gapEnd: number;
}

export interface Header {
  from: string;
  flags: number;
  position: Position;
  /** Up to here, group messages are known to have arrived, or the sender has counted them. */
  accountedFor: number;
  receipt: Receipt;
}

export function writeEnvelope(header: Header, content: Uint8Array): Buffer {
  const { from, flags, position, accountedFor, receipt } = header;
  const envelope = allocateFrame(HEADER_BYTES + content.length).fill(0, 0, HEADER_BYTES);
  envelope[0] = VERSION;
  envelope[1] = flags;
  envelope.write(from, ID_AT, "hex");
  const numbers = [position.sequence, position.groupMessages, accountedFor];
  numbers.push(receipt.sequence, receipt.groupMessages, receipt.gapEnd);
  numbers.forEach((number, index) =>
    envelope.writeUIntLE(number, NUMBERS_AT + index * NUMBER_BYTES, NUMBER_BYTES),
  );
  envelope.set(content, HEADER_BYTES);
  return envelope;
}

export function readHeader(envelope: Buffer): Header {
  if (envelope.length < HEADER_BYTES || envelope[0] !== VERSION)
    throw new Error("it is not from a broker of this version.");
  const number = (index: number): number =>
    envelope.readUIntLE(NUMBERS_AT + index * NUMBER_BYTES, NUMBER_BYTES);
  return {
    from: envelope.toString("hex", ID_AT, NUMBERS_AT),
    flags: envelope[1]!,
    position: { sequence: number(0), groupMessages: number(1) },
    accountedFor: number(2),
    receipt: { sequence: number(3), groupMessages: number(4), gapEnd: number(5) },
  };
}
