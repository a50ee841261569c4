import { HeadraceError } from "../api/errors";
import { quote } from "../util/names";
import type { FailedSends, Sender } from "./send/sender";

/** Gathers what a client lost, so that `close` can report it. */
export class Losses {
  private fetched: FailedSends | undefined;

  constructor(private readonly sender: Sender) {}

  /** Forgets what has been reported in other ways. */
  reset(): void {
    this.sender.lostSends = this.fetched = undefined;
  }

  addFetched(channel: string, count: number): HeadraceError {
    const first = new HeadraceError(
      "OUTCOME_UNKNOWN",
      `${count} fetched from ${quote(channel)} may not have been given back: the broker was away.`,
      { count },
    );
    this.fetched = { first, count: count + (this.fetched?.count ?? 0) };
    return first;
  }

  /** Throws if a message was lost, or `cause` cut handlers short. */
  async report(cause: string, unfinishedHandlers: number): Promise<void> {
    const { sender } = this;
    const failures = [await sender.settlePosts(), sender.lostSends, this.fetched].filter(
      (failure) => failure !== undefined,
    );
    const first = failures[0]?.first;
    const count = failures.reduce((sum, failure) => sum + failure.count, 0);
    const parts = [];
    if (first) {
      const subject = count === 1 ? "1 message was" : `${count} messages were`;
      parts.push(`${subject} lost or left unconfirmed. ${first.message}`);
    }
    if (unfinishedHandlers > 0)
      parts.push(`${cause}, with ${unfinishedHandlers} of its handlers still running.`);
    if (parts.length === 0) return;
    throw new HeadraceError(first?.code ?? "TIMEOUT", parts.join(" "), { cause: first, count });
  }
}
