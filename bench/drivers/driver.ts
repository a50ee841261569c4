import { Packr } from "msgpackr";

export type OnBody = (body: unknown) => void;

/** One client of one system, used the way that is fastest for it. */
export interface Driver {
  /** Whether `post` and `send` are done with a buffer when they return. */
  readonly copies: boolean;
  /** False means: await `flush`. */
  post(channel: string, body: unknown): boolean;
  flush(): Promise<unknown>;
  /** Resolves once the server holds the message. */
  send?(channel: string, body: unknown): Promise<unknown>;
  /** As `post`, for delivery after a delay. */
  postDelayed?(channel: string, body: unknown, delayMs: number): boolean;
  /** With `group`, a channel is a group, and every consumer of it gets every message. */
  consume(channel: string, onBody: OnBody): Promise<unknown>;
}

export interface DriverOptions {
  url: string;
  /** Bodies are objects, and not bytes. */
  objects?: boolean;
  acknowledge?: boolean;
  group?: boolean;
  /** For a system in which the client chooses where messages are kept. */
  onDisk?: boolean;
}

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
