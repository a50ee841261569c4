import type { Client } from "../api/client";
import { HeadraceError } from "../api/errors";
import type { KeyOrMessage, PeekedMessage } from "../api/jobs";
import { SessionClient } from "../client/client";
import { encodeName, nameProblem, quote } from "../util/names";
import { isMessageId, parseMessageId } from "../wire/message-id";
import { peekedToJson } from "./body-json";
import { withClient } from "./connection";
import { from, InputError } from "./failure";
import { checkKey } from "./job-key";
import { print } from "./terminal";

interface Flags {
  id?: string;
  json?: boolean;
}

interface Found {
  channel: string;
  message: PeekedMessage<unknown>;
}

function chosenJob(channel: string, key: string | undefined, { id }: Flags): KeyOrMessage {
  encodeName(channel);
  if (key !== undefined && id === undefined) return from("key", () => checkKey(key));
  if (key !== undefined || id === undefined) {
    throw new InputError("Name the job by either its key or --id.");
  }
  if (isMessageId(id)) return { id };
  throw new InputError(`--id: expected an id from \`headrace peek\`, not ${quote(id)}`);
}

const describe = (job: KeyOrMessage): string =>
  typeof job === "string" ? `the key ${quote(job)}` : `the id ${job.id}`;

async function find(
  client: Client,
  channel: string,
  job: KeyOrMessage,
): Promise<Found | undefined> {
  if (typeof job === "string") {
    const message = await client.get(channel, job);
    return message && { channel, message };
  }
  SessionClient.sessionOf(client).link.requireFeature("jobControl", "--id");
  // A cursor is a position too, so no backlog has to be read through.
  const cursor = parseMessageId(job.id, channel)?.position;
  if (cursor === undefined) return undefined;
  const [message] = (await client.peek(channel, { cursor, limit: 1 })).messages;
  return message?.id === job.id ? { channel, message } : undefined;
}

/** A client does not know the rules, so it can look only where dead letters go by default. */
async function findFailed(
  client: Client,
  source: string,
  job: KeyOrMessage,
): Promise<Found | undefined> {
  const usual = `${source}.failed`;
  if (nameProblem(usual)) return undefined;
  // The broker warns of each denied peek, so a name that it does not list is left alone.
  if ((await client.listChannels({ match: usual })).channels.length === 0) return undefined;
  try {
    const found = await find(client, usual, job);
    return found?.message.failure?.channel === source ? found : undefined;
  } catch (error) {
    if (error instanceof HeadraceError && error.code === "UNAUTHORIZED") return undefined;
    throw error;
  }
}

function noSuchJob(channel: string, job: KeyOrMessage, failed?: Found, hint = ""): Error {
  if (failed) {
    hint = ` It is a dead letter in ${quote(failed.channel)}.`;
  } else if (isMessageId(job)) {
    hint = " If that is an id, put --id before it.";
  } else if (typeof job !== "string" && !parseMessageId(job.id, channel)) {
    hint = " That id is from another channel.";
  }
  return new Error(`No job in ${quote(channel)} has ${describe(job)}.${hint}`);
}

export function show(channel: string, key: string | undefined, flags: Flags): Promise<void> {
  const job = chosenJob(channel, key, flags);
  return withClient(flags, async (client) => {
    const found = await find(client, channel, job);
    if (found) return print([peekedToJson(found.message)]);
    const mayHaveMoved = typeof job !== "string" && parseMessageId(job.id, channel)?.wasScheduled;
    const hint = mayHaveMoved ? " If it has come due, `headrace peek` gives its new id." : "";
    throw noSuchJob(channel, job, await findFailed(client, channel, job), hint);
  });
}

export function remove(channel: string, key: string | undefined, flags: Flags): Promise<void> {
  const job = chosenJob(channel, key, flags);
  return withClient(flags, async (client) => {
    if (!(await client.remove(channel, job))) {
      throw noSuchJob(channel, job, await findFailed(client, channel, job));
    }
    const summary = `Removed the job with ${describe(job)} from ${quote(channel)}.`;
    await print([flags.json ? JSON.stringify({ removed: true }) : summary]);
  });
}

const STATES = { queued: "queued", delayed: "delayed", inFlight: "held by a subscriber" };

/** The channel may be the one that holds it, or the one where it failed. */
async function findDeadLetter(client: Client, channel: string, job: KeyOrMessage): Promise<Found> {
  const named = await find(client, channel, job);
  if (named?.message.failure) return named;
  const failed = await findFailed(client, channel, job);
  if (named) {
    // To move the dead letter beside it could do the same work twice.
    const other = failed ? ` To retry an earlier one too, name ${quote(failed.channel)}.` : "";
    throw new Error(
      `The job with ${describe(job)} in ${quote(channel)} is not a dead letter: ` +
        `it is ${STATES[named.message.state]}.${other}`,
    );
  }
  if (failed) return failed;
  const hint = " If a rule sends its dead letters to another channel, name that one.";
  throw noSuchJob(channel, job, undefined, channel.endsWith(".failed") ? "" : hint);
}

export function retry(named: string, key: string | undefined, flags: Flags): Promise<void> {
  const job = chosenJob(named, key, flags);
  return withClient(flags, async (client) => {
    const { channel, message } = await findDeadLetter(client, named, job);
    const to = message.failure!.channel;
    const moved = await client.redrive(channel, { only: message });
    if (moved > 0) {
      const summary = `Moved the job with ${describe(job)} from ${quote(channel)} to ${quote(to)}.`;
      return print([flags.json ? JSON.stringify({ moved, from: channel, to }) : summary]);
    }
    const left = await find(client, channel, message);
    if (!left) throw noSuchJob(channel, job);
    const place = message.lane === undefined ? "" : ` in the lane ${quote(message.lane)}`;
    const cause =
      left.message.state === "inFlight"
        ? "A subscriber holds it."
        : `${quote(to)} has no room${place}, or is no channel that it can go back to.`;
    throw new Error(`Left the job with ${describe(job)} in ${quote(channel)}. ${cause}`);
  });
}
