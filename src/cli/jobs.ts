import type { Client } from "../api/client";
import { encodeName, quote } from "../util/names";
import { bodyToJson, failureToShow } from "./body-json";
import { withClient } from "./connection";
import { from } from "./failure";
import { print } from "./terminal";
import { formatMessages } from "./units";

const PAGE = 1000;

export function peek(channel: string, flags: { count?: number }): Promise<void> {
  encodeName(channel);
  return withClient(flags, async (client) => {
    let left = flags.count ?? Infinity;
    let cursor: number | undefined;
    do {
      const page = await client.peek(channel, { cursor, limit: Math.min(left, PAGE) });
      const lines = page.messages.map(({ state, deliveries, dueAt, failure, body }) =>
        bodyToJson({
          state,
          deliveries,
          dueAt: dueAt?.toJSON(),
          failure: failure && failureToShow(failure),
          body: body as unknown,
        }),
      );
      if (!(await print(lines))) return;
      left -= lines.length;
      cursor = page.cursor;
    } while (cursor !== undefined && left > 0);
  });
}

async function countMovable(client: Client, channel: string): Promise<number> {
  const [row] = (await client.listChannels({ match: channel })).channels;
  return row ? row.depth - row.inFlight : 0;
}

export function redrive(
  channel: string,
  flags: { to?: string; count?: number; json?: boolean },
): Promise<void> {
  const { to, count } = flags;
  encodeName(channel);
  if (to !== undefined) from("--to", () => encodeName(to));
  return withClient(flags, async (client) => {
    const wanted = Math.min(await countMovable(client, channel), count ?? Infinity);
    const moved = await client.redrive(channel, { to, limit: count });
    await print([flags.json ? JSON.stringify({ moved }) : `Moved ${formatMessages(moved)}.`]);
    // Neither what a consumer took meanwhile nor what has failed again was left behind.
    const left = Math.min(wanted - moved, await countMovable(client, channel));
    if (left <= 0) return;
    const cause =
      to === undefined
        ? "A target has no room, or there is no channel to go back to: name one with --to."
        : `${quote(to)} has no room.`;
    throw new Error(`Left ${formatMessages(left)} in ${quote(channel)}. ${cause}`);
  });
}
