import { channelTable, HELD_BACK, USUAL } from "./channel-table";
import { withClient } from "./connection";
import { InputError } from "./failure";
import { print, table } from "./terminal";
import { formatMessages } from "./units";

interface Flags {
  json?: boolean;
}

/** JSON lines go out page by page. A table needs every row first, and is sorted. */
async function list<Row extends { name: string }>(
  { json }: Flags,
  pageAt: (cursor?: number) => Promise<{ rows: Row[]; cursor?: number }>,
  tabulate: (rows: Row[]) => string[],
): Promise<void> {
  const all: Row[] = [];
  let cursor: number | undefined;
  do {
    const page = await pageAt(cursor);
    if (!json) all.push(...page.rows);
    else if (!(await print(page.rows.map((row) => JSON.stringify(row))))) return;
    cursor = page.cursor;
  } while (cursor !== undefined);
  if (!json) await print(tabulate(all.sort((a, b) => (a.name < b.name ? -1 : 1))));
}

export function channels(match: string | undefined, flags: Flags): Promise<void> {
  return withClient(flags, (client) =>
    list(
      flags,
      async (cursor) => {
        const page = await client.listChannels({ match, cursor });
        return { rows: page.channels, cursor: page.cursor };
      },
      (rows) => channelTable([...USUAL, ...HELD_BACK], rows),
    ),
  );
}

export function groups(match: string | undefined, flags: Flags): Promise<void> {
  return withClient(flags, (client) =>
    list(
      flags,
      async (cursor) => {
        const page = await client.listGroups({ match, cursor });
        return { rows: page.groups, cursor: page.cursor };
      },
      (rows) => table([["MEMBERS", "GROUP"], ...rows.map(({ members, name }) => [members, name])]),
    ),
  );
}

export function stats(flags: Flags): Promise<void> {
  return withClient(flags, async (client) => {
    const counters = await client.stats();
    const rows = Object.entries(counters).map(([name, value]) => [String(value), name]);
    await print(flags.json ? [JSON.stringify(counters)] : table(rows));
  });
}

export function purge(name: string | undefined, flags: Flags & { all?: boolean }): Promise<void> {
  if (name === undefined && !flags.all) throw new InputError("Name a channel, or pass --all.");
  if (name?.endsWith("*") && !flags.all) throw new InputError("A pattern needs --all.");
  return withClient(flags, async (client) => {
    const purged = await (flags.all ? client.purgeAll({ match: name }) : client.purge(name!));
    const summary = `Purged ${formatMessages(purged)}.`;
    await print([flags.json ? JSON.stringify({ purged }) : summary]);
  });
}
