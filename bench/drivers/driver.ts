import type { ClientSecurity } from "headrace";
import { Packr } from "msgpackr";

export type OnBody = (body: unknown) => void;

/** One client of one system, used the way that is fastest for it. */
export interface Driver {
  /** Whether `post` and `send` are done with a buffer when they return. */
  readonly copies: boolean;
  /** False means: await `flush`. */
  post(channel: string, body: unknown): boolean;
  flush(): Promise<unknown>;
  /** Resolves once the server has every post. Absent if `flush` already waits for that. */
  confirm?(): Promise<unknown>;
  /** Resolves once the server holds the message. */
  send?(channel: string, body: unknown): Promise<unknown>;
  /** As `post`, for delivery after a delay. */
  postDelayed?(channel: string, body: unknown, delayMs: number): boolean;
  /** With `group`, a channel is a group, and every consumer of it gets every message. */
  consume(channel: string, onBody: OnBody): Promise<unknown>;
  /** Resolves once it has had the first message, and has given it back. */
  borrowFirst?(channel: string): Promise<void>;
  /** Resolves to the body of the reply. */
  request?(name: string, body: unknown): Promise<unknown>;
  /** Answers each request with its own body. */
  respond?(name: string): Promise<unknown>;
}

/** What a client needs to reach a server. */
export interface Address {
  url: string;
  security?: ClientSecurity;
  /** Trusts the server's certificate. */
  tls?: { ca: string };
}

export interface DriverOptions extends Address {
  /** Consumes in a `for await` loop, and not with a callback. */
  iterate?: boolean;
  /** Consumes with a callback for each batch. */
  inBatches?: boolean;
  /** Bodies are objects, and not bytes. */
  objects?: boolean;
  acknowledge?: boolean;
  group?: boolean;
  /** Each `send` has a key of its own. */
  keyed?: boolean;
  /** Each `send` is a call of its own, and the consumer is an async function. */
  asJobs?: boolean;
  /** Each `post` goes to the next of this many lanes. */
  lanes?: number;
  /** How many jobs a BullMQ worker runs at once, in place of `CONCURRENCY`. */
  concurrency?: number;
  /** For a system in which the client chooses where messages are kept. */
  onDisk?: boolean;
}

/** How many jobs an async worker may run at once. */
export const CONCURRENCY = 100;

let keyNumber = 1_000_000;

/** BullMQ refuses a colon in a job's id. */
export const nextKey = (): string => `order-${keyNumber++}`;

/** The lane of the message with this number. All names are equally long, however many there are. */
export const laneOf = (number: number, lanes: number): string =>
  // A template would leave the joining to the name's first use.
  ["tenant", 1_000_000 + (number % lanes)].join("-");

interface Codec {
  encode: (body: unknown) => Buffer;
  decode(bytes: Uint8Array): unknown;
}

/** The peers get the library that Headrace uses. */
export function codecFor({ objects }: DriverOptions): Codec {
  if (!objects) return { encode: (body) => body as Buffer, decode: (bytes) => bytes };
  const packr = new Packr({ useRecords: false });
  return { encode: (body) => packr.pack(body), decode: (bytes): unknown => packr.unpack(bytes) };
}

export async function forEach<Item>(
  items: AsyncIterable<Item>,
  onItem: (item: Item) => void,
): Promise<void> {
  for await (const item of items) onItem(item);
}

/** Calls `flush` once, at the end of any tick in which the result was called. */
export function atEndOfTick(flush: () => void): () => void {
  let scheduled = false;
  const run = (): void => {
    scheduled = false;
    flush();
  };
  return () => {
    if (!scheduled) process.nextTick(run);
    scheduled = true;
  };
}
