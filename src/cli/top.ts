import { setTimeout as sleep } from "node:timers/promises";
import type { ChannelInfo, Stats } from "../api/stats";
import type { Client } from "../api/client";
import { isHeldBack, readyIn } from "../monitoring/backlog";
import { escapeControls } from "../util/names";
import { channelTable, type Column, HELD_BACK, NARROW, USUAL } from "./channel-table";
import { withClient } from "./connection";
import { fit, print, stopController, table, write } from "./terminal";
import { formatSize } from "./units";

const MAX_CHANNELS = 50_000;
const PAGE = 10_000;
const ROWS = 10;
/** With fewer, the two sets of counters go one below the other, and the lists keep three columns. */
const WIDE_COLUMNS = 72;
const FLOWS = ["accepted", "delivered", "consumed", "redelivered", "duplicates"] as const;
const LOSSES = ["dropped", "expired", "refused", "deadLettered"] as const;
const RATED = [...FLOWS, ...LOSSES, "bytesIn", "bytesOut"] as const;
const ABSENT_IN_OLDER_BROKERS = { delayed: 0, duplicates: 0 };

// The alternate screen, with no cursor, and long lines cut off instead of wrapped.
const ENTER_SCREEN = "\x1b[?1049h\x1b[?25l\x1b[?7l";
const LEAVE_SCREEN = "\x1b[?7h\x1b[?25h\x1b[?1049l";

interface TopFlags {
  json?: boolean;
  interval?: number;
  count?: number;
}

interface View {
  stats: Stats;
  perSecond: Record<(typeof RATED)[number], number>;
  deepest: ChannelInfo[];
  /** Channels that have subscribers, by the age of their oldest message that is not delayed. */
  slowest: ChannelInfo[];
  /** Paused channels, and then those of which a limit holds back the most. Absent if there are none. */
  heldBack?: ChannelInfo[];
  /** Whether there were too many channels to rank them all. */
  partial: boolean;
}

async function rankChannels(
  client: Client,
  match: string | undefined,
): Promise<Pick<View, "deepest" | "slowest" | "heldBack" | "partial">> {
  const backlog: ChannelInfo[] = [];
  const held: ChannelInfo[] = [];
  let cursor: number | undefined;
  let seen = 0;
  do {
    const page = await client.listChannels({ match, cursor, limit: PAGE });
    backlog.push(...page.channels.filter(({ depth }) => depth > 0));
    held.push(...page.channels.filter(isHeldBack));
    seen += page.channels.length;
    cursor = page.cursor;
  } while (cursor !== undefined && seen < MAX_CHANNELS);
  const read = backlog.filter(
    (row) => row.subscribers > 0 && readyIn(row) + (isHeldBack(row) ? 0 : row.inFlight) > 0,
  );
  held.sort((a, b) => Number(b.paused) - Number(a.paused) || (b.heldBack ?? 0) - (a.heldBack ?? 0));
  return {
    deepest: backlog.sort((a, b) => b.depth - a.depth).slice(0, ROWS),
    slowest: read.sort((a, b) => b.oldestAgeMs - a.oldestAgeMs).slice(0, ROWS),
    ...(held.length > 0 && { heldBack: held.slice(0, ROWS) }),
    partial: cursor !== undefined,
  };
}

async function* views(
  client: Client,
  match: string | undefined,
  intervalMs: number,
  signal: AbortSignal,
): AsyncGenerator<View> {
  const sample = async (): Promise<[Stats, number]> => [
    { ...ABSENT_IN_OLDER_BROKERS, ...(await client.stats()) },
    performance.now(),
  ];
  let [before, then] = await sample();
  // The first view comes early, so that the screen is not blank.
  for (let waitMs = Math.min(intervalMs, 250); ; waitMs = intervalMs) {
    if (!(await sleep(waitMs, true, { signal }).catch(() => false))) return;
    const [stats, now] = await sample();
    // A restarted broker counts from zero.
    const rates = RATED.map((key) => [
      key,
      Math.round((Math.max(0, stats[key] - before[key]) * 1000) / (now - then)),
    ]);
    [before, then] = [stats, now];
    const perSecond = Object.fromEntries(rates) as View["perSecond"];
    const ranks = await rankChannels(client, match);
    if (!signal.aborted) yield { stats, perSecond, ...ranks };
  }
}

function render(view: View, title: string, height = Infinity, width = Infinity): string[] {
  const isWide = width >= WIDE_COLUMNS;
  const { stats, perSecond } = view;
  const counters = (keys: readonly (typeof RATED)[number][]): string[] =>
    table([["PER SECOND", "TOTAL", ""], ...keys.map((key) => [perSecond[key], stats[key], key])]);
  const losses = counters(LOSSES);
  const head = [
    title,
    `clients ${stats.clients}  channels ${stats.channels}  groups ${stats.groups}  ` +
      `queued ${stats.queued}  delayed ${stats.delayed}  in flight ${stats.inFlight}`,
    `memory ${formatSize(stats.memoryBytes)}  in ${formatSize(perSecond.bytesIn)}/s  ` +
      `out ${formatSize(perSecond.bytesOut)}/s`,
    "",
    ...(isWide
      ? counters(FLOWS).map((line, at) => `${line.padEnd(36)}  ${losses[at] ?? ""}`.trimEnd())
      : counters([...FLOWS, ...LOSSES])),
  ];
  const columns = isWide ? USUAL : NARROW;
  const lists: [heading: string, readonly Column[], ChannelInfo[]][] = [
    ["Deepest channels", columns, view.deepest],
    ["Slowest consumers", columns, view.slowest],
  ];
  if (view.heldBack) lists.unshift(["Paused or held back", ["LANES", ...HELD_BACK], view.heldBack]);
  // Each list takes three lines besides its rows.
  const rows = Math.max(1, Math.floor((height - head.length) / lists.length) - 3);
  const among = view.partial ? ` (of the first ${MAX_CHANNELS} channels)` : "";
  const sections = lists.flatMap(([heading, shown, channels]) => [
    "",
    heading + among,
    ...(channels.length > 0 ? channelTable(shown, channels.slice(0, rows)) : ["none"]),
  ]);
  return [...head, ...sections].slice(0, height);
}

async function showLive(all: AsyncIterable<View>, url: string, quit: () => void): Promise<void> {
  const { stdin, stdout } = process;
  let latest: View | undefined;
  const draw = (): void => {
    if (!latest) return;
    const width = stdout.columns || 80;
    const lines = render(latest, `Headrace at ${url}  (q quits)`, stdout.rows || 24, width).map(
      (line) => fit(escapeControls(line), width),
    );
    // Erasing from the end of a full line would take its last character.
    const below = lines.length < (stdout.rows || 24) ? "\n\x1b[J" : "";
    stdout.write(`\x1b[H${lines.map((line) => `\x1b[K${line}`).join("\n")}${below}`);
  };
  const onKey = (keys: Buffer): void => {
    if (keys.includes("q") || keys.includes("\x03")) quit();
  };
  if (stdin.isTTY) stdin.setRawMode(true).on("data", onKey);
  stdout.on("resize", draw).write(ENTER_SCREEN);
  try {
    for await (latest of all) draw();
  } finally {
    stdout.off("resize", draw);
    if (stdin.isTTY) stdin.setRawMode(false).pause();
    await write(LEAVE_SCREEN);
  }
}

export function top(match: string | undefined, flags: TopFlags): Promise<void> {
  const { json, interval = 1000, count = Infinity } = flags;
  return withClient(flags, async (client, url) => {
    const stop = stopController();
    const all = views(client, match, interval, stop.signal);
    if (process.stdout.isTTY && !json && count === Infinity) {
      return showLive(all, url, () => stop.abort());
    }
    let shown = 0;
    for await (const view of all) {
      const lines = json ? [JSON.stringify(view)] : [...render(view, `Headrace at ${url}`), ""];
      const isWritten = await new Promise<boolean>((resolve, reject) => {
        // A reader that has stalled must not hold up a signal.
        stop.signal.onabort = () => resolve(false);
        print(lines).then(resolve, reject);
      });
      if (!isWritten || ++shown === count) return;
    }
  });
}
