// What the server answers and the page reads. The page compiles this too, so it imports nothing.

/** The answer to any request that failed. */
export interface Problem {
  error: string;
  /** Of a `HeadraceError`. */
  code?: string;
}

export type Rate = "accepted" | "consumed" | "deadLettered";
export type Level = "queued" | "delayed" | "inFlight";

/** One column for each series, and `time` in seconds since 1970. A null is a gap. */
export type History = Record<Rate | Level, (number | null)[]> & { time: number[] };

export type DiskState =
  "working" | "full" | "lowSpace" | "failed" | "stuck" | "unreadable" | "damaged";

export interface Reading {
  /** An older broker lacks some. */
  counters: Partial<Record<string, number>>;
  /** Absent without a data directory. */
  storage?: {
    state: DiskState;
    storedBytes: number;
    /** 0 from an older broker, which has no such limit. */
    maxDiskBytes: number;
    fileBytes: number;
    commits: number;
    reads: number;
    damagedMessages: number;
  };
  /** Why the broker is unhealthy. */
  problems: string[];
  isClustered: boolean;
  /** Known only in the broker's own process. */
  cluster?: { connected: boolean; brokers: number };
  /** Whether `problems` comes from the broker's own health check. */
  isHealthComplete: boolean;
}

export interface Status {
  broker: string;
  /** The last one, which is old while `unreachable` is set. */
  reading?: Reading;
  /** Why the broker cannot be read. */
  unreachable?: string;
  history: History;
}

export interface ChannelRow {
  name: string;
  depth: number;
  inFlight: number;
  delayed: number;
  bytes: number;
  subscribers: number;
  oldestAgeMs: number;
  hasDeadLetters: boolean;
  /** These four are absent where they do not apply. */
  paused?: boolean;
  lanes?: number;
  heldBack?: number;
  heldBackBy?: string;
}

export interface GroupRow {
  name: string;
  members: number;
}

export interface Listing<Row> {
  rows: Row[];
  /** From 0. It is the last one if the one that was asked for is past the end. */
  page: number;
  /** How many matches come before `rows`. */
  offset: number;
  matches: number;
  hasNext: boolean;
  /** How many names were searched, if there were too many to search them all. */
  stoppedAfter?: number;
}

export interface ChannelListing extends Listing<ChannelRow> {
  /** The messages in all dead-letter channels, whatever was searched for. */
  deadLetters: number;
}

export interface MessageRow {
  state: "queued" | "delayed" | "inFlight";
  deliveries: number;
  key?: string;
  lane?: string;
  priority?: number;
  heldBackBy?: string;
  /** Milliseconds since 1970, as are `dueAt` and `failure.at`. An older broker gives none. */
  sentAt?: number;
  dueAt?: number;
  /** Of its last failed attempt. */
  error?: string;
  failure?: { channel: string; reason: string; error: string; deliveries: number; at: number };
  body: BodyPreview;
}

export interface BodyPreview {
  /** The start of a value as Node prints it, of raw bytes that are UTF-8, or of any in hex. */
  text: string;
  form: "value" | "text" | "bytes" | "undecodable" | "tooLarge";
  bytes: number;
  isCut: boolean;
}

export interface MessagePage {
  messages: MessageRow[];
  /** How many were looked at to find them. */
  searched: number;
  /** Absent on the last page. */
  cursor?: number;
}

export interface ActionResult {
  count: number;
  /** Of a redrive: how many it could not move. */
  left?: number;
}
