import type { JobOptionFields } from "../../wire/job-options";
import type { Link } from "../link/link";
import type { Outbox } from "../link/outbox";

interface Repeatable {
  sendAgain(): void;
}

/** The keyed sends that a link left without an answer. */
export class Repeats {
  private readonly lost = new Set<Repeatable>();
  private replacements = 0;

  constructor(
    readonly link: Link,
    readonly outbox: Outbox,
    readonly timeoutMs: number,
  ) {}

  /** The options of the next replacement, by which the broker knows a repeat of it. */
  nextReplacement(): JobOptionFields {
    // A send may wait that long for its link, and is then repeated for as long again.
    const repeatMs = Math.ceil(3 * this.timeoutMs);
    return { replacement: ++this.replacements, repeatMs };
  }

  add(send: Repeatable): void {
    this.lost.add(send);
  }

  /** On the new link, ahead of all that was never sent, so that their order holds. */
  sendAgain(): void {
    for (const send of this.lost) send.sendAgain();
    this.lost.clear();
  }
}
