import { HeadraceError } from "../../api/errors";
import type { ReplaceResult, SendResult } from "../../api/jobs";
import { clockMs } from "../../util/clock";
import { type JobOptionFields, writeJobOptions } from "../../wire/job-options";
import { packKeys } from "../../wire/packed-keys";
import { NO_BYTES, SIZE_MASK } from "../../wire/schema";
import { MESSAGE_OVERHEAD_BYTES } from "../link/outgoing-batch";
import type { Destination } from "./destination";
import type { Repeats } from "./repeats";
import { QUEUED, type SendListener, SendRun } from "./send-run";
import type { SendTerms } from "./send-terms";

const DUPLICATE: SendResult = Object.freeze({ duplicate: true });
const replaceResult = (duplicate: boolean, replaced: boolean): ReplaceResult =>
  Object.freeze({ duplicate, replaced });
const [ADDED, REPLACED] = [replaceResult(false, false), replaceResult(false, true)];
const REPEATED = replaceResult(true, false);

/** With the rest of its batch, this many still fit one for an older broker, as an op each. */
const MAX_KEYS = 1024;

/** Messages with a key each. They are safe to repeat, so it keeps them until it has an answer. */
export class KeyedRun extends SendRun {
  protected override result = this.terms.replaces === undefined ? QUEUED : ADDED;
  private readonly keys: string[] = [];
  private keyBytes = 0;
  private lengths: number[] = [];
  private bodies = NO_BYTES;
  /** Set when a link first ends under it. */
  private repeatUntil: number | undefined;
  private isRepeat = false;
  private readonly replacement: JobOptionFields | undefined;

  constructor(
    terms: SendTerms,
    destination: Destination<SendRun>,
    listener: SendListener,
    private readonly repeats: Repeats,
  ) {
    super(terms, destination, listener);
    this.replacement = terms.replaces ? repeats.nextReplacement() : undefined;
  }

  override takes(name: string, terms: SendTerms): boolean {
    const hasRoom = this.count < MAX_KEYS && !terms.replaces && this.repeats.link.has("keyedRuns");
    return hasRoom && super.takes(name, terms);
  }

  /** For the message that is about to join it. */
  addKey(key: string): void {
    const bytes = 1 + Buffer.byteLength(key);
    this.keys.push(key);
    this.keyBytes += bytes;
    this.repeats.outbox.addKeys(1, bytes);
  }

  override sealed(lengths: number[], bodies: Uint8Array): void {
    const { keys } = this;
    this.lengths = lengths;
    this.bodies = Buffer.from(bodies);
    const { hasLaneOrPriority } = this.terms;
    if (!hasLaneOrPriority) this.other = Buffer.from(keys[0]!);
    this.options = writeJobOptions({
      ...this.replacement,
      key: hasLaneOrPriority ? keys[0] : undefined,
      laterKeys: packKeys(keys.slice(1), this.keyBytes),
    });
  }

  override withOneKeyEach(): KeyedRun[] {
    if (this.count === 1 || this.hasEnded) return [this];
    const { terms, destination, listener, repeats } = this;
    let end = 0;
    const runs = this.keys.map((key, index) => {
      const run = new KeyedRun(terms, destination, listener, repeats);
      const length = this.lengths[index]!;
      run.count = run.keys.push(key);
      run.sealed([length], this.bodies.subarray(end, (end += length & SIZE_MASK)));
      run.settlers?.push(this.settlers![index]!);
      run.charge(run.bodies.length + MESSAGE_OVERHEAD_BYTES);
      run.repeatUntil = this.repeatUntil;
      run.isRepeat = this.isRepeat;
      return run;
    });
    this.cancel();
    return runs;
  }

  /** An older broker gives an empty report for a duplicate. */
  override answered(report: Uint8Array): void {
    if (report.length > 0) this.acceptUpTo(this.count, REPLACED);
    else this.duplicated(0, this.count);
  }

  override duplicated(first: number, count: number): void {
    this.acceptUpTo(first);
    this.acceptUpTo(first + count, this.terms.replaces === undefined ? DUPLICATE : REPEATED);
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
    this.repeatUntil ??= clockMs() + this.repeats.timeoutMs;
    if (clockMs() < this.repeatUntil) this.repeats.add(this);
    else super.lost(error);
  }

  override abandoned(error: HeadraceError): void {
    if (error.code !== "TIMEOUT" || this.repeatUntil === undefined) return super.abandoned(error);
    const message =
      "The link ended before this was confirmed, and it could not be repeated in time. It has a key, so it is safe to retry.";
    super.abandoned(new HeadraceError("OUTCOME_UNKNOWN", message, { cause: error }));
  }

  /** Those of its messages that have no outcome. */
  sendAgain(): void {
    const { outbox } = this.repeats;
    if (this.isWaiting) outbox.waitingBytes -= this.bytes;
    let start = 0;
    for (const length of this.lengths.splice(0, this.done)) start += length & SIZE_MASK;
    this.keys.splice(0, this.done);
    this.settlers?.splice(0, this.done);
    this.isWaiting = false;
    this.isRepeat = true;
    this.ticket = -1;
    this.count = this.done = 0;
    outbox.add(this, true);
    outbox.addKeys(this.keys.length, this.keyBytes);
    outbox.addMessages(this.lengths, this.bodies.subarray(start));
  }
}
