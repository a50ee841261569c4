import { fstatSync } from "node:fs";
import { SessionClient } from "../client/client";
import type { Client } from "../api/client";
import { encodeName, quote } from "../util/names";
import { bodyFromJson, bodyToJson } from "./body-json";
import { withClient } from "./connection";
import { from, InputError, reworded } from "./failure";
import { checkKey } from "./job-key";
import { log, print, stopController } from "./terminal";
import { decodeLine, readLines } from "./text-input";

interface BodyFlags {
  json?: boolean;
  text?: boolean;
}

interface SendFlags extends BodyFlags {
  group?: boolean;
  ttl?: number;
  delay?: number;
  key?: string;
  replace?: boolean;
  lane?: string;
  priority?: number;
  wait: boolean;
}

/** JSON's longest escape is six bytes for one. */
const MAX_LINE_GROWTH = 8;

function bodyReader({ json, text }: BodyFlags): (given: string) => unknown {
  if (json) return bodyFromJson;
  let mayHint = !text;
  return (given) => {
    if (mayHint && /^\s*(\{.*\}|\[.*\])\s*$/s.test(given)) {
      log("sending this as a string. Pass --json to parse it, or --text to silence this.");
    }
    mayHint = false;
    return given;
  };
}

/** Node has already put U+FFFD in place of an argument's invalid bytes. */
function intact(argument: string): string {
  if (!argument.includes("\ufffd")) return argument;
  throw new InputError('it is not UTF-8. For bytes, use --json and {"$bytes": "<base64>"}');
}

/** Bodies in batches, numbered from 1, so that a failure can say how far the sending got. */
interface Source<Item> {
  noun: "line" | "body";
  batches: AsyncIterable<Item[]> | Item[][];
  /** Undefined for an item that holds no message. */
  bodyOf(item: Item): unknown;
}

function standardInput(client: Client, flags: SendFlags): Source<string> {
  // Node reads a folder as if it were empty.
  if (fstatSync(0).isDirectory()) throw new InputError("Standard input is a folder.");
  const { maxMessageBytes } = SessionClient.sessionOf(client).link.limits;
  const read = bodyReader(flags);
  return {
    noun: "line",
    batches: readLines(process.stdin, MAX_LINE_GROWTH * maxMessageBytes + 1024),
    bodyOf(raw) {
      const line = decodeLine(raw);
      return (flags.json ? line.trim() : line) === "" ? undefined : read(line);
    },
  };
}

async function sendAll<Item>(
  client: Client,
  name: string,
  flags: SendFlags,
  source: Source<Item>,
): Promise<void> {
  const { noun } = source;
  const { ttl: ttlMs, delay: delayMs, key, replace, lane, priority, wait } = flags;
  let current = 1;
  let firstUnconfirmed = 1;
  const confirm = async (next: number): Promise<void> => {
    await client.confirm().catch((error: unknown) => {
      throw reworded(error, (message) => `at or after ${noun} ${firstUnconfirmed}: ${message}`);
    });
    firstUnconfirmed = next;
  };
  const blameCurrent = async (error: unknown): Promise<never> => {
    await confirm(current);
    const sent = current > 1 ? " All before it were sent, and none after." : "";
    throw reworded(
      error,
      (message) => `${noun} ${current}: ${message.replace(/\.?$/, ".")}${sent}`,
    );
  };
  const post = (body: unknown): boolean =>
    flags.group
      ? client.groupPost(name, body, { ttlMs })
      : client.post(name, body, { ttlMs, delayMs, lane, priority });
  // Only an awaited send hears that it was a duplicate.
  const canPost = flags.group || (wait && key === undefined);

  const { signal } = stopController();
  signal.onabort = () => {
    log(`stopped: ${noun} ${firstUnconfirmed} and those after it may not have been sent.`);
    process.kill(process.pid, signal.reason as NodeJS.Signals);
  };

  async function* batches(): AsyncGenerator<Item[]> {
    try {
      yield* source.batches;
    } catch (error) {
      await blameCurrent(error);
    }
  }
  for await (const batch of batches()) {
    for (const item of batch) {
      let hasRoom = true;
      try {
        const body = source.bodyOf(item);
        if (body !== undefined && canPost) {
          hasRoom = post(body);
        } else if (body !== undefined) {
          const options = { ttlMs, delayMs, key, replace, lane, priority, wait };
          const { duplicate } = await client.send(name, body, options);
          // A replacement is a duplicate only of itself, when it was repeated after a break.
          if (duplicate && !replace)
            log(`the key ${quote(key!)} is in use, so nothing was queued.`);
          firstUnconfirmed = current + 1;
        }
      } catch (error) {
        await blameCurrent(error);
      }
      current++;
      if (!hasRoom) await confirm(current);
    }
    await confirm(current);
  }
}

export async function send(name: string, texts: string[], flags: SendFlags): Promise<void> {
  encodeName(name);
  const { key, lane } = flags;
  if (flags.replace && key === undefined) throw new InputError("--replace needs --key.");
  if (key !== undefined && texts.length !== 1) {
    throw new InputError("--key names one message, so give exactly one body as an argument.");
  }
  if (key !== undefined) from("--key", () => checkKey(key));
  if (lane !== undefined) from("--lane", () => checkKey(lane));
  const read = bodyReader(flags);
  const bodies = texts.map((text, at) => from(`body ${at + 1}`, () => read(intact(text))));
  await withClient(flags, (client) =>
    bodies.length === 0
      ? sendAll(client, name, flags, standardInput(client, flags))
      : sendAll(client, name, flags, { noun: "body", batches: [bodies], bodyOf: (body) => body }),
  );
}

export async function request(
  name: string,
  text: string | undefined,
  flags: BodyFlags & { timeout?: number },
): Promise<void> {
  const body = text === undefined ? undefined : from("body", () => bodyReader(flags)(intact(text)));
  await withClient(flags, async (client) => {
    const { timeout: timeoutMs = 5000 } = flags;
    for await (const part of client.requestStream(name, body, { timeoutMs })) {
      if (!(await print([bodyToJson(part)]))) return;
    }
  });
}
