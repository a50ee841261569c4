import type { Client } from "../api/client";
import type { MessageState, PeekedMessage } from "../api/jobs";
import { encodeName, encodePattern, quote } from "../util/names";
import { peekedToJson } from "./body-json";
import { withClient } from "./connection";
import { from } from "./failure";
import { checkKey } from "./job-key";
import { print } from "./terminal";
import { formatMessages } from "./units";

const PAGE = 1000;

interface PeekFlags {
  count?: number;
  state?: MessageState;
}

interface RedriveFlags {
  to?: string;
  count?: number;
  only?: string;
  from?: string;
  json?: boolean;
}

async function* pagesOf(
  client: Client,
  channel: string,
  { count: left = Infinity, state }: PeekFlags = {},
): AsyncGenerator<PeekedMessage<unknown>[]> {
  let cursor: number | undefined;
  do {
    const page = await client.peek(channel, { cursor, limit: Math.min(left, PAGE), state });
    yield page.messages;
    left -= page.messages.length;
    cursor = page.cursor;
  } while (cursor !== undefined && left > 0);
}

export function peek(channel: string, flags: PeekFlags): Promise<void> {
  encodeName(channel);
  return withClient(flags, async (client) => {
    for await (const messages of pagesOf(client, channel, flags)) {
      if (!(await print(messages.map(peekedToJson)))) return;
    }
  });
}

/** How many waiting messages the flags choose, up to `most`. */
async function countMovable(
  client: Client,
  channel: string,
  { only, from: source }: RedriveFlags,
  most: number,
): Promise<number> {
  if (most <= 0) return 0;
  if (only === undefined && source === undefined) {
    const [row] = (await client.listChannels({ match: channel })).channels;
    return Math.min(row ? row.depth - row.inFlight : 0, most);
  }
  const isChosen = ({ state, key, failure }: PeekedMessage<unknown>): boolean =>
    state !== "inFlight" &&
    (only === undefined || key === only) &&
    (source === undefined || failure?.channel === source);
  let count = 0;
  for await (const messages of pagesOf(client, channel)) {
    count += messages.filter(isChosen).length;
    if (count >= most) return most;
  }
  return count;
}

export function redrive(channel: string, flags: RedriveFlags): Promise<void> {
  const { to, count, only, from: source } = flags;
  encodeName(channel);
  if (to !== undefined) from("--to", () => encodeName(to));
  if (only !== undefined) from("--only", () => checkKey(only));
  // A message may have failed in a group's subscription, whose name is a pattern.
  if (source !== undefined) from("--from", () => encodePattern(source));
  return withClient(flags, async (client) => {
    const wanted = await countMovable(client, channel, flags, count ?? Infinity);
    const moved = await client.redrive(channel, {
      to,
      limit: count,
      from: source,
      ...(only && { only }),
    });
    await print([flags.json ? JSON.stringify({ moved }) : `Moved ${formatMessages(moved)}.`]);
    // Neither what a consumer took meanwhile nor what has failed again was left behind.
    const left = await countMovable(client, channel, flags, wanted - moved);
    if (left === 0) return;
    const cause =
      to === undefined
        ? "A target has no room, or there is no channel to go back to: name one with --to."
        : `${quote(to)} has no room.`;
    throw new Error(`Left ${formatMessages(left)} in ${quote(channel)}. ${cause}`);
  });
}
