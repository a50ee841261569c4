import { HeadraceError } from "../../api/errors";
import type { ReplaceResult, SendResult } from "../../api/jobs";
import { clockMs } from "../../util/clock";
import { writeJobOptions } from "../../wire/job-options";
import type { Outbox } from "../link/outbox";
import { QUEUED, SendRun } from "./send-run";

const DUPLICATE: SendResult = Object.freeze({ duplicate: true });
const replaceResult = (duplicate: boolean, replaced: boolean): ReplaceResult =>
  Object.freeze({ duplicate, replaced });
const [ADDED, REPLACED] = [replaceResult(false, false), replaceResult(false, true)];
const REPEATED = replaceResult(true, false);

/** The keyed sends that a link left without an answer. */
export class Repeats {
  private readonly lost = new Set<KeyedSend>();
  private replacements = 0;

  constructor(
    private readonly outbox: Outbox,
    readonly timeoutMs: number,
  ) {}

  /** The options of the next replacement, by which the broker knows a repeat of it. */
  nextReplacement(): Uint8Array | undefined {
    // A send may wait that long for its link, and is then repeated for as long again.
    const repeatMs = Math.ceil(3 * this.timeoutMs);
    return writeJobOptions({ replacement: ++this.replacements, repeatMs });
  }

  add(send: KeyedSend): void {
    this.lost.add(send);
  }

  /** On the new link, ahead of all that was never sent, so that their order holds. */
  sendAgain(): void {
    for (const send of this.lost) send.sendAgain(this.outbox);
    this.lost.clear();
  }
}

/** One message with a key. It is safe to repeat, so it keeps its body until it has an answer. */
export class KeyedSend extends SendRun {
  protected override result = this.terms.replaces === undefined ? QUEUED : ADDED;
  private message!: { bytes: Uint8Array; flags: number; repeats: Repeats };
  /** Set when a link first ends under it. */
  private repeatUntil: number | undefined;
  private isRepeat = false;

  keep(bytes: Uint8Array, flags: number, repeats: Repeats): void {
    this.message = { bytes: Buffer.from(bytes), flags, repeats };
  }

  /** The report is empty for a duplicate. */
  override answered(report: Uint8Array): void {
    if (report.length > 0) this.result = REPLACED;
    else this.result = this.terms.replaces === undefined ? DUPLICATE : REPEATED;
    this.acceptUpTo(this.count);
  }

  /** The first try may have been queued, and have run and freed its key since. */
  override refused(error: HeadraceError, first: number, count: number): void {
    if (!this.isRepeat) return super.refused(error, first, count);
    const message = `The link ended before this was confirmed, and its repeat was refused. ${error.message}`;
    super.refused(new HeadraceError("OUTCOME_UNKNOWN", message, { cause: error }), first, count);
  }

  override cancelRequested(): void {
    super.cancelRequested();
    this.repeatUntil = -Infinity;
  }

  override lost(error: HeadraceError): void {
    if (this.hasEnded) return;
    const { repeats } = this.message;
    this.repeatUntil ??= clockMs() + repeats.timeoutMs;
    if (clockMs() < this.repeatUntil) repeats.add(this);
    else super.lost(error);
  }

  override abandoned(error: HeadraceError): void {
    if (error.code !== "TIMEOUT" || this.repeatUntil === undefined) return super.abandoned(error);
    const message =
      "The link ended before this was confirmed, and it could not be repeated in time. It has a key, so it is safe to retry.";
    super.abandoned(new HeadraceError("OUTCOME_UNKNOWN", message, { cause: error }));
  }

  sendAgain(outbox: Outbox): void {
    if (this.isWaiting) outbox.waitingBytes -= this.bytes;
    this.isWaiting = false;
    this.isRepeat = true;
    this.ticket = -1;
    this.count = 0;
    outbox.add(this, true);
    outbox.addMessage(this.message.bytes, this.message.flags);
  }
}
