import type { Client } from "../api/client";
import type { HeadraceError } from "../api/errors";
import type { PeekedMessage } from "../api/jobs";
import { SessionClient } from "../client/client";
import { encodeName, nameProblem } from "../util/names";
import type { EncodedBody } from "../wire/encoded-body";
import * as ops from "../wire/ops";
import { messagesOf, nextCursorOf } from "../wire/report";
import type { MessagePage, MessageRow } from "./answers";
import { previewOf } from "./body-preview";
import { findChannel, searchChannels } from "./listings";
import { query } from "./source";

const MESSAGES_PER_PAGE = 25;
const MESSAGES_PER_QUERY = 1000;
/** One request looks through a channel that is full by the default limits, and no more. */
const MAX_SEARCHED = 100_000;
const MAX_SEARCHED_BYTES = 64 * 1024 * 1024;

export interface MessageSearch {
  channel: string;
  show: "all" | "failed" | MessageRow["state"];
  /** Only dead letters that failed on this channel. */
  failedOn?: string;
  cursor: number;
}

type Peeked = PeekedMessage<EncodedBody>;

async function peek(
  client: Client,
  channel: string,
  cursor: number,
  limit: number,
): Promise<[messages: Peeked[], next: number]> {
  SessionClient.sessionOf(client).link.requireFeature("jobs", "showing messages");
  const report = await query(client, ops.peek({ channel: encodeName(channel), cursor, limit }));
  return [messagesOf(report, channel, "encoded") as Peeked[], nextCursorOf(report)];
}

function rowOf({
  state,
  deliveries,
  key,
  lane,
  priority,
  heldBackBy,
  sentAt,
  dueAt,
  error,
  failure,
  body,
}: Peeked): MessageRow {
  return {
    state,
    deliveries,
    key,
    lane,
    priority,
    heldBackBy,
    sentAt: sentAt?.getTime(),
    dueAt: dueAt?.getTime(),
    error,
    failure: failure && { ...failure, at: failure.at.getTime() },
    body: previewOf(body),
  };
}

function isWanted({ state, failure }: Peeked, { show, failedOn }: MessageSearch): boolean {
  if (failedOn !== undefined && failure?.channel !== failedOn) return false;
  return show === "all" || show === state || (show === "failed" && failure !== undefined);
}

export async function searchMessages(
  client: Client,
  search: MessageSearch,
  signal: AbortSignal,
): Promise<MessagePage> {
  const messages: MessageRow[] = [];
  let { cursor } = search;
  let [searched, bytes] = [0, 0];
  const usualLimit = search.show === "all" ? MESSAGES_PER_PAGE : MESSAGES_PER_QUERY;
  let limit = usualLimit;
  for (;;) {
    signal.throwIfAborted();
    const [peeked, next] = await peek(client, search.channel, cursor, limit);
    const wanted = peeked.filter((message) => isWanted(message, search));
    const room = MESSAGES_PER_PAGE - messages.length;
    if (wanted.length > room) {
      // Only the broker can give a cursor, so ask again for just as many as fill the page.
      limit = peeked.indexOf(wanted[room]!);
      continue;
    }
    messages.push(...wanted.map(rowOf));
    searched += peeked.length;
    for (const { body } of peeked) bytes += body.bytes.length;
    if (next === 0) return { messages, searched };
    [cursor, limit] = [next, usualLimit];
    if (wanted.length === room || searched >= MAX_SEARCHED || bytes >= MAX_SEARCHED_BYTES)
      return { messages, searched, cursor };
  }
}

/**
 * The channels that hold this one's dead letters. A client does not know the rules, so it looks at the
 * oldest messages of the default channel and of the deepest others.
 */
export async function findDeadLetterChannels(
  client: Client,
  channel: string,
  signal: AbortSignal,
): Promise<string[]> {
  const search = { text: "", sort: "depth", page: 0, onlyDeadLetters: true } as const;
  const { rows } = await searchChannels(client, search, signal);
  const names = rows.map((row) => row.name);
  const usual = `${channel}.failed`;
  // The broker warns of each denied peek, so a name that it does not list is left alone.
  if (!nameProblem(usual) && (await findChannel(client, usual))) names.unshift(usual);
  const found: string[] = [];
  for (const name of new Set(names)) {
    signal.throwIfAborted();
    if (name === channel) continue;
    try {
      const [messages] = await peek(client, name, 0, MESSAGES_PER_QUERY);
      if (messages.some(({ failure }) => failure?.channel === channel)) found.push(name);
    } catch (error) {
      // The key may not read it, or the cluster holds it.
      const { code } = error as HeadraceError;
      if (code !== "UNAUTHORIZED" && code !== "INVALID_OPTION") throw error;
    }
  }
  return found;
}
