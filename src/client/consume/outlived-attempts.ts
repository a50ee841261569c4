import { HeadraceError } from "../../api/errors";
import { clearTimeout, setTimeout } from "../../util/timers";
import { ReceivedMessage } from "./message";

/** A handler that heeds its signal has stopped by then. */
const STOPPING_MS = 50;
/** Or as many as `concurrency`, if that is more. Each may hold memory and sockets for ever. */
const MAX_UNCOUNTED = 100;

/** The handlers that go on after their attempts have ended, and so stop counting against `concurrency`. */
export class OutlivedAttempts {
  /** How many handlers do not count. */
  uncounted = 0;
  /** Each has a timer until it has been given time to stop. */
  private readonly byMessage = new Map<ReceivedMessage, NodeJS.Timeout | undefined>();
  private overdue = 0;
  private readonly limit: number;

  constructor(
    concurrency: number,
    private readonly warn: (warning: Error) => void,
    private readonly onRoom: () => void,
  ) {
    this.limit = Math.max(MAX_UNCOUNTED, concurrency);
  }

  add(message: ReceivedMessage): void {
    this.byMessage.set(message, setTimeout(() => this.giveUpOn(message), STOPPING_MS).unref());
  }

  /** Its handler has ended. */
  remove(message: ReceivedMessage): void {
    if (!this.byMessage.has(message)) return;
    const timer = this.byMessage.get(message);
    this.byMessage.delete(message);
    if (timer) clearTimeout(timer);
    else this.uncounted = Math.min(--this.overdue, this.limit);
  }

  /** The client has closed, and reports its running handlers itself. */
  clear(): void {
    for (const timer of this.byMessage.values()) clearTimeout(timer);
    this.byMessage.clear();
  }

  private giveUpOn(message: ReceivedMessage): void {
    this.byMessage.set(message, undefined);
    this.uncounted = Math.min(++this.overdue, this.limit);
    const cause = ReceivedMessage.endingOf(message)!;
    const effect =
      this.overdue > this.limit
        ? `So are ${this.overdue - 1} others, and it goes on counting against concurrency.`
        : "It no longer counts against concurrency.";
    const text = `${cause.message} Its handler is still running. ${effect} Have it heed message.signal.`;
    const { channel, group, deliveries, body } = message;
    const warning = new HeadraceError(cause.code, text, { cause });
    this.warn(Object.assign(warning, { channel, group, deliveries, body }));
    this.onRoom();
  }
}
