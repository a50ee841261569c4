import type { Client } from "../api/client";
import { SessionClient } from "../client/client";
import { encodeName, encodePattern } from "../util/names";
import * as ops from "../wire/ops";
import { channelsOf, groupsOf, hasDeadLetters, nextCursorOf } from "../wire/report";
import { OpKind, type Report } from "../wire/schema";
import type { ChannelListing, ChannelRow, GroupRow, Listing } from "./answers";
import { query } from "./source";

const ROWS_PER_PAGE = 25;
export const MAX_PAGES = 40;
/** Few enough to read without holding up the host's event loop. */
const ROWS_PER_QUERY = 2000;
const MAX_SEARCHED = 1_000_000;

export interface Search<Row> {
  /** Any part of the name, in either case. */
  text: string;
  /** Names ascend, and figures descend. */
  sort: keyof Row;
  /** From 0. */
  page: number;
}

function channelRowsOf(report: Report): ChannelRow[] {
  return channelsOf(report).map((row, index) =>
    Object.assign(row, {
      delayed: row.delayed ?? 0,
      hasDeadLetters: hasDeadLetters(report, index),
    }),
  );
}

async function* reports(
  client: Client,
  kind: ops.ListKind,
  pattern: Uint8Array,
  signal?: AbortSignal,
): AsyncGenerator<Report> {
  let cursor = 0;
  do {
    signal?.throwIfAborted();
    const report = await query(client, ops.list({ kind, pattern, cursor, limit: ROWS_PER_QUERY }));
    yield report;
    cursor = nextCursorOf(report);
  } while (cursor > 0);
}

/** The broker neither sorts nor finds substrings. This reads all, and keeps only the best so far. */
async function rank<Row extends { name: string }>(
  all: AsyncIterable<Report>,
  rowsOf: (report: Report) => Row[],
  { text, sort, page }: Search<Row>,
  isWanted: (row: Row) => boolean = () => true,
): Promise<Listing<Row>> {
  // A name has no `*`, so one in the search only parts the pieces to look for.
  const parts = text.toLowerCase().split("*").filter(Boolean);
  const order = (a: Row, b: Row): number =>
    (sort === "name" ? 0 : Number(b[sort]) - Number(a[sort])) || (a.name < b.name ? -1 : 1);
  const kept = (page + 1) * ROWS_PER_PAGE;
  let best: Row[] = [];
  let [matches, searched] = [0, 0];
  let stoppedAfter: number | undefined;
  for await (const report of all) {
    if (searched >= MAX_SEARCHED) {
      stoppedAfter = searched;
      break;
    }
    const worst = best[kept - 1];
    for (const row of rowsOf(report)) {
      searched++;
      if (!isWanted(row) || !parts.every((part) => row.name.toLowerCase().includes(part))) continue;
      matches++;
      if (!worst || order(row, worst) < 0) best.push(row);
    }
    best = best.sort(order).slice(0, kept);
  }
  // The list may have shrunk since the page before was shown.
  const shownPage = Math.max(0, Math.ceil(best.length / ROWS_PER_PAGE) - 1);
  const offset = shownPage * ROWS_PER_PAGE;
  const hasNext = matches > kept && page + 1 < MAX_PAGES;
  return { rows: best.slice(offset), page: shownPage, offset, matches, hasNext, stoppedAfter };
}

export async function searchChannels(
  client: Client,
  search: Search<ChannelRow> & { onlyDeadLetters: boolean },
  signal: AbortSignal,
): Promise<ChannelListing> {
  if (search.onlyDeadLetters)
    SessionClient.sessionOf(client).link.requireFeature("jobs", "listing failures");
  let deadLetters = 0;
  const all = reports(client, OpKind.ListChannels, encodePattern("*"), signal);
  const listing = await rank(all, channelRowsOf, search, (row) => {
    if (row.hasDeadLetters) deadLetters += row.depth;
    return row.hasDeadLetters || !search.onlyDeadLetters;
  });
  return { ...listing, deadLetters };
}

export function searchGroups(
  client: Client,
  search: Search<GroupRow>,
  signal: AbortSignal,
): Promise<Listing<GroupRow>> {
  return rank(reports(client, OpKind.ListGroups, encodePattern("*"), signal), groupsOf, search);
}

/** Undefined if the broker has no such channel, or the key may not see it. */
export async function findChannel(client: Client, name: string): Promise<ChannelRow | undefined> {
  for await (const report of reports(client, OpKind.ListChannels, encodeName(name))) {
    const [row] = channelRowsOf(report);
    if (row) return row;
  }
  return undefined;
}
