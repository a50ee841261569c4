// A peeked message's `id`: the broker's name for it, and a mark of its channel.
import { createHash } from "node:crypto";

export interface MessageId {
  position: number;
  stamp: number;
  wasScheduled: boolean;
}

const ID = /^([0-9a-z]{1,10})-([0-9a-z]{1,6}|1[0-9a-z]{6})-([01])([0-9a-f]{8})$/;

/** The broker's names are unique only within a channel. */
export function markOf(channel: string): string {
  return createHash("sha256").update(channel).digest("hex").slice(0, 8);
}

export function formatMessageId(
  { position, stamp, wasScheduled }: MessageId,
  mark: string,
): string {
  return `${position.toString(36)}-${stamp.toString(36)}-${Number(wasScheduled)}${mark}`;
}

export const isMessageId = (text: unknown): text is string =>
  typeof text === "string" && ID.test(text);

/** Undefined if it is of another channel. */
export function parseMessageId(text: string, channel: string): MessageId | undefined {
  const [, position = "", stamp = "", wasScheduled, mark] = ID.exec(text) ?? [];
  if (mark !== markOf(channel)) return undefined;
  return {
    position: parseInt(position, 36),
    stamp: parseInt(stamp, 36),
    wasScheduled: wasScheduled === "1",
  };
}
