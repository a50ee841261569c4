import type { ChannelInfo } from "../api/stats";
import { table } from "./terminal";
import { formatDuration, formatSize } from "./units";

const CELLS = {
  DEPTH: (row) => row.depth,
  "IN FLIGHT": (row) => row.inFlight,
  SIZE: (row) => formatSize(row.bytes),
  SUBSCRIBERS: (row) => row.subscribers,
  OLDEST: (row) => (row.depth > (row.delayed ?? 0) ? formatDuration(row.oldestAgeMs) : "-"),
  LANES: (row) => row.lanes,
  "HELD BACK": (row) => row.heldBack ?? (row.paused ? 0 : undefined),
  BY: (row) => (row.paused ? "pause" : row.heldBackBy),
} satisfies Record<string, (row: ChannelInfo) => string | number | undefined>;

export type Column = keyof typeof CELLS;

export const USUAL: Column[] = ["DEPTH", "IN FLIGHT", "SIZE", "SUBSCRIBERS", "OLDEST", "LANES"];
export const NARROW: Column[] = ["DEPTH", "OLDEST"];
export const HELD_BACK: Column[] = ["HELD BACK", "BY"];

/** These appear only if a row has something in them, so scripts that read plain channels see no change. */
const OPTIONAL: Column[] = ["LANES", ...HELD_BACK];

export function channelTable(columns: readonly Column[], rows: readonly ChannelInfo[]): string[] {
  const shown = columns.filter(
    (column) => !OPTIONAL.includes(column) || rows.some((row) => CELLS[column](row) !== undefined),
  );
  return table([
    [...shown, "CHANNEL"],
    ...rows.map((row) => [...shown.map((column) => CELLS[column](row) ?? "-"), row.name]),
  ]);
}
