import { ByteBuffer, Encoding } from "flatbuffers";
import type { Failure, PeekedMessage } from "../api/jobs";
import type { ChannelInfo, StorageStats } from "../api/stats";
import { BodyColumn, type BodyFormat } from "./body-column";
import type { FailureRow } from "./generated/headrace/wire/failure-row";
import type { MessageRow } from "./generated/headrace/wire/message-row";
import { MESSAGE_STATES } from "./job-options";
import { formatMessageId, markOf } from "./message-id";
import { FAILURE_REASONS } from "./ops";
import { Report } from "./schema";

/** By their numbers on the wire. */
const LIMITS = [
  undefined,
  "pause",
  "concurrency",
  "rate",
  "lanes.concurrency",
  "lanes.rate",
] as const;

export function readReport(bytes: Uint8Array): Report {
  return Report.getRootAsReport(new ByteBuffer(bytes));
}

/** FlatBuffers' own decoder would drop a byte-order mark from the start of a name. */
function textOf(bytes: string | Uint8Array | null): string {
  return Buffer.from(bytes ?? "").toString();
}

/** Of a purge, a removal or a redrive. */
export const messageCountOf = (report: Report): number => report.number();
/** Of a page: where the next one starts, or 0 after the last. */
export const nextCursorOf = (report: Report): number => report.number();

export function countersOf(report: Report): Record<string, number> {
  return Object.fromEntries(
    Array.from({ length: report.countersLength() }, (_, index) => {
      const counter = report.counters(index)!;
      return [counter.name() ?? "", counter.value()];
    }),
  );
}

/** An older broker gives 0 or false for what it does not know. */
export interface StorageRow extends StorageStats {
  /** It is `full` only because so little of the disk is free. */
  isShortOfSpace: boolean;
  areReadsFailing: boolean;
}

/** Undefined if the broker has no data directory. */
export function storageOf(report: Report): StorageRow | undefined {
  const row = report.storage();
  if (!row) return undefined;
  return {
    full: row.full(),
    failed: row.failed(),
    storedBytes: row.storedBytes(),
    maxDiskBytes: row.maxDiskBytes(),
    fileBytes: row.fileBytes(),
    busyMs: row.busyMs(),
    commits: row.commits(),
    syncs: row.syncs(),
    failedCommits: row.failedCommits(),
    reads: row.reads(),
    damagedMessages: row.damagedMessages(),
    isShortOfSpace: row.shortOfSpace(),
    areReadsFailing: row.readsFailing(),
  };
}

/** Of the channel at this index in `channelsOf`. */
export const hasDeadLetters = (report: Report, index: number): boolean =>
  report.channels(index)!.hasDeadLetters();

export function channelsOf(report: Report): ChannelInfo[] {
  return Array.from({ length: report.channelsLength() }, (_, index) => {
    const row = report.channels(index)!;
    const info = {
      name: textOf(row.name(Encoding.UTF8_BYTES)),
      depth: row.queued() + row.inFlight(),
      inFlight: row.inFlight(),
      ...(row.delayed() > 0 && { delayed: row.delayed() }),
      bytes: row.bytes(),
      subscribers: row.subscribers(),
      oldestAgeMs: row.oldestMs(),
      paused: row.paused(),
      ...(row.lanes() > 0 && { lanes: row.lanes() }),
      ...(row.heldBack() > 0 && { heldBack: row.heldBack(), heldBackBy: LIMITS[row.heldBackBy()] }),
    };
    // Programs that print or compare whole rows see nothing new on a plain channel.
    return Object.defineProperty(info, "paused", { enumerable: info.paused });
  });
}

export function groupsOf(report: Report): { name: string; members: number }[] {
  return Array.from({ length: report.groupsLength() }, (_, index) => {
    const row = report.groups(index)!;
    return { name: textOf(row.name(Encoding.UTF8_BYTES)), members: row.members() };
  });
}

export function namesOf(report: Report): string[] {
  return Array.from({ length: report.namesLength() }, (_, index) =>
    textOf(report.names(index, Encoding.UTF8_BYTES)),
  );
}

/** Of a Reclaim: the first number and the end of each range of deliveries, in rising order. */
export function rangesOf(report: Report): number[] {
  return Array.from({ length: report.rangesLength() }, (_, index) => report.ranges(index)!);
}

function failureOf(row: FailureRow): Failure {
  return {
    channel: textOf(row.channel(Encoding.UTF8_BYTES)),
    reason: FAILURE_REASONS[row.reason()] ?? "attempts",
    error: textOf(row.error(Encoding.UTF8_BYTES)),
    deliveries: row.deliveries(),
    at: new Date(row.at()),
  };
}

/** A dead letter may be one because it cannot be decoded, and must still be shown. */
function bodyOf(row: MessageRow, format: BodyFormat): unknown {
  const bytes = row.bodyArray() ?? new Uint8Array(0);
  const own = Buffer.allocUnsafeSlow(4 + bytes.length);
  own.set(bytes, own.writeUInt32LE(row.length()));
  const column = new BodyColumn(own, 0, [4, own.length]);
  try {
    return column.read(0, format);
  } catch {
    return column.bytes(0);
  }
}

/** A broker from before `id` and `sentAt` leaves them undefined. */
function identityOf(row: MessageRow, mark: string): Pick<PeekedMessage, "id" | "sentAt"> {
  const id = row.id();
  if (!id) return { id: undefined as never, sentAt: undefined as never };
  const fields = { position: id.position(), stamp: id.stamp(), wasScheduled: id.wasScheduled() };
  return { id: formatMessageId(fields, mark), sentAt: new Date(row.sentAt()) };
}

export function messagesOf(
  report: Report,
  channel: string,
  format: BodyFormat,
): PeekedMessage<unknown>[] {
  const mark = markOf(channel);
  return Array.from({ length: report.messagesLength() }, (_, index) => {
    const row = report.messages(index)!;
    const failure = row.failure();
    const lane = textOf(row.laneArray());
    const heldBackBy = LIMITS[row.heldBackBy()];
    return {
      body: bodyOf(row, format),
      ...identityOf(row, mark),
      key: textOf(row.keyArray()) || undefined,
      state: MESSAGE_STATES[row.state()] ?? "queued",
      deliveries: row.deliveries(),
      dueAt: row.dueAt() === 0 ? undefined : new Date(row.dueAt()),
      error: textOf(row.error(Encoding.UTF8_BYTES)) || undefined,
      failure: failure ? failureOf(failure) : undefined,
      ...(lane !== "" && { lane }),
      ...(row.priority() !== 0 && { priority: row.priority() }),
      ...(heldBackBy && { heldBackBy }),
    };
  });
}
