import { closedError, HeadraceError } from "../api/errors";
import { quote } from "../util/names";
import { OpKind } from "../wire/schema";
import { Operation } from "./link/operation";
import type { Failure } from "./send/sender";
import type { Session } from "./session";

/** Counts the handlers that are at work, so that `close` can wait for them. */
export class RunningHandlers {
  count = 0;
  onIdle: (() => void) | undefined;

  enter(): void {
    this.count++;
  }

  exit(): void {
    if (--this.count === 0) this.onIdle?.();
  }
}

/** Winds a session down in order, by a deadline, and reports what was lost. */
export class Closer {
  /** From here on a loss is reported by `close`, and not as a warning. */
  hasBegun = false;
  saidGoodbye = false;

  private fetchedLost: Failure | undefined;

  constructor(private readonly session: Session) {}

  lostFetched(channel: string, count: number): void {
    const first = new HeadraceError(
      "OUTCOME_UNKNOWN",
      `${count} fetched from ${quote(channel)} may not have been given back: the broker was away.`,
      { count },
    );
    this.fetchedLost = { first, count: count + (this.fetchedLost?.count ?? 0) };
    if (this.session.state === "open") this.session.warn(first);
  }

  async close(timeoutMs: number): Promise<void> {
    const { session } = this;
    if (session.isClosed()) return;
    this.hasBegun = true;
    session.sender.lostSends = this.fetchedLost = undefined;
    const cause = `close() gave up after ${timeoutMs} ms`;
    // The extra turn reads answers that came while the event loop was busy.
    const deadline = setTimeout(() => setImmediate(() => session.shutDown(cause)), timeoutMs);
    void this.windDown();
    await session.closed;
    clearTimeout(deadline);
    await this.reportLosses(cause);
  }

  private async windDown(): Promise<void> {
    const { session } = this;
    const { handlers, outbox } = session;
    session.state = "finishing";
    for (const consumer of session.consumers.all()) void consumer.stop();
    if (handlers.count > 0) await new Promise<void>((idle) => (handlers.onIdle = idle));
    if (session.isClosed()) return;
    session.state = "closing";
    session.calls.failAll(closedError());
    await outbox.drain();
    if (session.isClosed()) return;
    if (!session.link.connected) return session.shutDown("The client closed");
    // The broker answers by hanging up.
    this.saidGoodbye = true;
    outbox.add(new Operation(OpKind.Close, {}));
  }

  private async reportLosses(cause: string): Promise<void> {
    const { handlers, sender } = this.session;
    const unfinished = handlers.count;
    const failures = [await sender.settlePosts(), sender.lostSends, this.fetchedLost].filter(
      (failure) => failure !== undefined,
    );
    const first = failures[0]?.first;
    const count = failures.reduce((sum, failure) => sum + failure.count, 0);
    const parts = [];
    if (first) {
      const subject = count === 1 ? "1 message was" : `${count} messages were`;
      parts.push(`${subject} lost or left unconfirmed. ${first.message}`);
    }
    if (unfinished > 0) parts.push(`${cause}, with ${unfinished} of its handlers still running.`);
    if (parts.length === 0) return;
    throw new HeadraceError(first?.code ?? "TIMEOUT", parts.join(" "), { cause: first, count });
  }
}
