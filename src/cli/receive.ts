import { setTimeout as sleep } from "node:timers/promises";
import type { Client, Message, MessageStream } from "../api/client";
import { HeadraceError } from "../api/errors";
import { hasJobControl, ReceivedMessage } from "../client/consume/message";
import { quote } from "../util/names";
import { bodyToJson, failureToShow, laneAndPriorityOf } from "./body-json";
import { withClient } from "./connection";
import { readerLeftUnread } from "./pipe-reader";
import { log, print, stopController } from "./terminal";
import { inShellTerms } from "./wording";

const HINT_CHECK_MS = 2000;

interface ReceiveFlags {
  count?: number;
  timeout?: number;
  text?: boolean;
  envelope?: boolean;
}

/** Reading them throws if the message is from a cluster channel or an older broker. */
function keyAndTimeOf(message: Message<unknown>): object {
  const isKnown = hasJobControl(ReceivedMessage.deliveryOf(message as ReceivedMessage));
  return { key: isKnown ? message.key : null, sentAt: isKnown ? message.sentAt.toJSON() : null };
}

function format(message: Message<unknown>, { text, envelope }: ReceiveFlags): string {
  const { channel, group, deliveries, failure, body } = message;
  if (envelope) {
    const why = failure && { failure: failureToShow(failure) };
    const sent = { ...keyAndTimeOf(message), ...laneAndPriorityOf(message) };
    return bodyToJson({ channel, group, deliveries, ...why, ...sent, body });
  }
  return text && typeof body === "string" ? body : bodyToJson(body);
}

/** Past the first line, a failed write is the only sign of a loss. */
function explainUnwritten(message: Message<unknown>, written: number, wasStopped: boolean): void {
  if (!wasStopped && written === 0) {
    throw new Error(
      "the reader left without reading a message, so none was taken. " +
        `The first goes back as failed attempt ${message.deliveries}.`,
    );
  }
  if (!wasStopped) {
    log(
      `the reader left. Messages taken: ${written}; any that it did not read are lost. ` +
        "Use --count to take an exact number.",
    );
  }
  log(`one message could not be written, and goes back as failed attempt ${message.deliveries}.`);
}

/** Takes one message at a time, and acknowledges it only once its whole line is written. */
async function copyToOutput(
  client: Client,
  flags: ReceiveFlags,
  open: () => Promise<MessageStream<unknown>>,
  onUnwritten?: typeof explainUnwritten,
): Promise<void> {
  const { count = Infinity, timeout = Infinity } = flags;
  client.on("warning", (warning) => log(`warning: ${inShellTerms(warning.message)}`));
  client.on("disconnect", (cause) => log(`${cause.message} Reconnecting.`));
  client.on("reconnect", () => log("Reconnected."));

  const { signal } = stopController();
  const messages = await open();
  if (signal.aborted) return;
  let written = 0;
  let timedOut = false;
  let abandonWrite: ((written: false) => void) | undefined;
  // A write that has just finished gets the rest of the turn to be acknowledged.
  signal.onabort = () =>
    setImmediate(() => (abandonWrite ? abandonWrite(false) : void messages.unsubscribe()));
  const onIdle = (): void => {
    // Waiting for a slow reader is not waiting for a message.
    if (abandonWrite) return;
    timedOut = true;
    void messages.unsubscribe();
  };
  const idle = timeout === Infinity ? undefined : setTimeout(onIdle, timeout);
  try {
    for await (const message of messages) {
      let isWritten = await new Promise<boolean>((resolve, reject) => {
        abandonWrite = resolve;
        print([format(message, flags)]).then(resolve, reject);
      });
      // A reader that fails as it starts would take a whole pipe of messages with it.
      if (isWritten && written === 0 && onUnwritten) isWritten = !(await readerLeftUnread(signal));
      abandonWrite = undefined;
      if (!isWritten) return onUnwritten?.(message, written, signal.aborted);
      message.ack();
      if (++written === count || signal.aborted) return;
      idle?.refresh();
    }
  } finally {
    clearTimeout(idle);
  }
  if (timedOut && count !== Infinity) {
    throw new HeadraceError("TIMEOUT", `Got ${written} of ${count}, then none for ${timeout} ms.`);
  }
}

export function receive(channel: string, flags: ReceiveFlags): Promise<void> {
  return withClient(flags, (client) =>
    copyToOutput(client, flags, () => client.subscribe(channel, { ack: true }), explainUnwritten),
  );
}

/** Says once that the name is a channel's, which it may become at any time. */
async function hintAtChannel(client: Client, match: string, signal: AbortSignal): Promise<void> {
  for (;;) {
    const { channels } = await client.listChannels({ match });
    const channel = channels.find(({ name }) => !name.includes("!"));
    if (channel) {
      return log(
        `${quote(channel.name)} is a channel, and subscribe prints only what a group is sent. ` +
          "To take a channel's messages, use `headrace receive`.",
      );
    }
    await sleep(HINT_CHECK_MS, undefined, { signal });
  }
}

export function subscribe(pattern: string, flags: ReceiveFlags): Promise<void> {
  return withClient(flags, async (client) => {
    const done = new AbortController();
    // A hint is not worth a failure.
    hintAtChannel(client, pattern, done.signal).catch(() => {});
    await copyToOutput(client, flags, () => client.subscribeGroup(pattern)).finally(() =>
      done.abort(),
    );
  });
}
