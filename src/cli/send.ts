import { SessionClient } from "../client/client";
import type { Client } from "../client/types";
import { encodeName } from "../names";
import { bodyFromJson, bodyToJson } from "./body-json";
import { withClient } from "./connection";
import { from, reworded } from "./failure";
import { log, print } from "./terminal";
import { decodeLine, readLines } from "./text-input";

interface BodyFlags {
  json?: boolean;
  text?: boolean;
}

interface SendFlags extends BodyFlags {
  group?: boolean;
  ttl?: number;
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

/** Returns a promise when the caller must wait before it sends more. */
type Submit = (body: unknown) => Promise<void> | undefined;

function submitter(client: Client, name: string, { group, wait, ttl }: SendFlags): Submit {
  const options = { ttlMs: ttl };
  if (!group && !wait) return (body) => client.send(name, body, options);
  return (body) => {
    const hasRoom = group
      ? client.groupPost(name, body, options)
      : client.post(name, body, options);
    return hasRoom ? undefined : client.confirm();
  };
}

async function sendLines(client: Client, submit: Submit, flags: SendFlags): Promise<void> {
  const { maxMessageBytes } = SessionClient.sessionOf(client).link.limits;
  const read = bodyReader(flags);
  let lineNumber = 1;
  let unconfirmedFrom = 1;
  let isConfirming = false;
  try {
    for await (const lines of readLines(process.stdin, MAX_LINE_GROWTH * maxMessageBytes + 1024)) {
      for (const raw of lines) {
        const line = decodeLine(raw);
        const pending = (flags.json ? line.trim() : line) === "" ? undefined : submit(read(line));
        isConfirming = flags.wait;
        if (pending) await pending;
        isConfirming = false;
        lineNumber++;
      }
      isConfirming = true;
      await client.confirm();
      isConfirming = false;
      unconfirmedFrom = lineNumber;
    }
  } catch (error) {
    if (isConfirming) {
      throw reworded(error, (message) => `at or after line ${unconfirmedFrom}: ${message}`);
    }
    await client.confirm();
    const sent = lineNumber > 1 ? " Only the lines before it were sent." : "";
    throw reworded(
      error,
      (message) => `line ${lineNumber}: ${message.replace(/\.?$/, ".")}${sent}`,
    );
  }
}

export async function send(name: string, texts: string[], flags: SendFlags): Promise<void> {
  encodeName(name);
  const read = bodyReader(flags);
  const bodies = texts.map((text, at) => from(`body ${at + 1}`, () => read(text)));
  await withClient(flags, async (client) => {
    const submit = submitter(client, name, flags);
    if (bodies.length === 0) return sendLines(client, submit, flags);
    for (const body of bodies) await submit(body);
    await client.confirm();
  });
}

export async function request(
  name: string,
  text: string | undefined,
  flags: BodyFlags & { timeout?: number },
): Promise<void> {
  const body = text === undefined ? undefined : from("body", () => bodyReader(flags)(text));
  await withClient(flags, async (client) => {
    for await (const part of client.requestStream(name, body, { timeoutMs: flags.timeout })) {
      if (!(await print([bodyToJson(part)]))) return;
    }
  });
}
