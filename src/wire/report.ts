import { ByteBuffer, Encoding } from "flatbuffers";
import { Report } from "./schema";

interface ChannelRow {
  name: string;
  depth: number;
  inFlight: number;
  bytes: number;
  subscribers: number;
  oldestAgeMs: number;
}

export function readReport(bytes: Uint8Array): Report {
  return Report.getRootAsReport(new ByteBuffer(bytes));
}

/** FlatBuffers' own decoder would drop a byte-order mark from the start of a name. */
function textOf(bytes: string | Uint8Array | null): string {
  return Buffer.from(bytes ?? "").toString();
}

/** Of a purge. */
export const removedCountOf = (report: Report): number => report.number();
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

export function channelsOf(report: Report): ChannelRow[] {
  return Array.from({ length: report.channelsLength() }, (_, index) => {
    const row = report.channels(index)!;
    return {
      name: textOf(row.name(Encoding.UTF8_BYTES)),
      depth: row.queued() + row.inFlight(),
      inFlight: row.inFlight(),
      bytes: row.bytes(),
      subscribers: row.subscribers(),
      oldestAgeMs: row.oldestMs(),
    };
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
