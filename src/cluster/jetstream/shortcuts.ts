// For each message, the NATS client's public ways cost more than all else that a consumer does.
// These use its internals, and fall back on the public ways if a version lacks them.
import type { Msg, NatsConnection } from "@nats-io/transport-node";
import { loadNats } from "../nats/connection";

/** A message's headers as NATS carries them, given its `data`. */
export function headerTextOf(message: Msg, data: Uint8Array): string {
  const { _rdata: whole } = message as { _rdata?: unknown };
  if (!(whole instanceof Uint8Array)) return message.headers ? textOf(message.headers) : "";
  const bytes = Buffer.isBuffer(whole)
    ? whole
    : Buffer.from(whole.buffer, whole.byteOffset, whole.length);
  return bytes.toString("utf8", 0, whole.length - data.length);
}

function textOf(headers: Iterable<[string, string[]]>): string {
  return `NATS/1.0\r\n${[...headers].map(([name, [value]]) => `${name}: ${value}\r\n`).join("")}\r\n`;
}

/** Publishes an empty message to each subject. The subjects must have come from NATS itself. */
export function publishEmpty(connection: NatsConnection, subjects: string[]): void {
  if (subjects.length === 0) return;
  const { protocol } = connection as { protocol?: { sendCommand?(command: Uint8Array): void } };
  if (!protocol?.sendCommand) return subjects.forEach((subject) => connection.publish(subject));
  protocol.sendCommand(Buffer.from(`PUB ${subjects.join(" 0\r\n\r\nPUB ")} 0\r\n\r\n`));
}

/** A new subject for replies, under the connection's `inboxPrefix` if it has one. */
export function inboxOf(connection: NatsConnection): string {
  const { options } = connection as { options?: { inboxPrefix?: string } };
  return loadNats().createInbox(options?.inboxPrefix);
}
