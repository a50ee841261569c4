import type { Client, Message, MessageStream } from "../api/client";
import { HeadraceError } from "../api/errors";
import { bodyToJson } from "./body-json";
import { withClient } from "./connection";
import { log, print, stopController } from "./terminal";

interface ReceiveFlags {
  count?: number;
  timeout?: number;
  text?: boolean;
  envelope?: boolean;
}

function format(message: Message<unknown>, { text, envelope }: ReceiveFlags): string {
  const { channel, group, deliveries, body } = message;
  if (envelope) return bodyToJson({ channel, group, deliveries, body });
  return text && typeof body === "string" ? body : bodyToJson(body);
}

/** A pipe does not tell how much of it was read, so this is the only sign of a loss. */
function explainUnwritten(message: Message<unknown>, written: number, wasStopped: boolean): void {
  if (!wasStopped && written > 0) {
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
  client.on("warning", (warning) => log(`warning: ${warning.message}`));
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
      const isWritten = await new Promise<boolean>((resolve, reject) => {
        abandonWrite = resolve;
        print([format(message, flags)]).then(resolve, reject);
      });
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

export function subscribe(pattern: string, flags: ReceiveFlags): Promise<void> {
  return withClient(flags, (client) =>
    copyToOutput(client, flags, () => client.subscribeGroup(pattern)),
  );
}
