import type { IncomingBatch } from "../../wire/read-batch";
import { Outcome } from "../../wire/schema";
import type { Lease } from "./registration";
import { type Envelope, ReceivedMessage } from "./message";
import { Queue } from "../../util/fifo";

/** What is left of one Deliver op. */
export interface Run {
  readonly batch: IncomingBatch;
  readonly envelope: Envelope;
  index: number;
  readonly end: number;
  /** The delivery number of the message at `index`. */
  number: number;
}

/** One subscription's fetched messages, still undecoded in their frames. */
export class Inbox {
  private readonly runs = new Queue<Run>();

  constructor(
    /** False if handing a message over settles it. */
    private readonly settlesLater: boolean,
    /** Bodies are handed over as `Encoded`. */
    private readonly keepsEncoded: boolean,
    private readonly warn: (warning: Error) => void,
  ) {}

  get head(): Run | undefined {
    return this.runs.at(0);
  }

  /** Searches from the newest. */
  findLast(lease: Lease, number: number): Run | undefined {
    for (let index = this.runs.length - 1; index >= 0; index--) {
      const run = this.runs.at(index)!;
      if (run.envelope.lease === lease && run.number === number) return run;
    }
    return undefined;
  }

  push(run: Run): void {
    const { lease } = run.envelope;
    lease.buffered += run.end - run.index;
    lease.delivered = run.number + run.end - run.index;
    this.runs.push(run);
  }

  /** The next message that is readable and has not expired. */
  take(now: number): ReceivedMessage | undefined {
    for (let run = this.runs.at(0); run; run = this.runs.at(0)) {
      const { envelope } = run;
      if (envelope.expiresAt <= now) {
        expire(this.runs.shift()!);
        continue;
      }
      const index = run.index++;
      const number = run.number++;
      if (run.index === run.end) this.runs.shift();
      const { lease } = envelope;
      lease.buffered--;
      let body: unknown;
      try {
        body = this.keepsEncoded ? run.batch.encoded(index) : run.batch.body(index);
      } catch (error) {
        lease.settle(number, 1, Outcome.Unreadable, 0);
        this.warn(error as Error);
        continue;
      }
      if (this.settlesLater) {
        lease.touch();
        return new ReceivedMessage(body, envelope, number);
      }
      lease.settle(number, 1, Outcome.Consumed, 0);
      return new ReceivedMessage(body, envelope, ReceivedMessage.NO_ACK);
    }
    return undefined;
  }

  dropExpired(now: number): void {
    for (const run of this.runs.drain()) {
      if (run.envelope.expiresAt <= now) expire(run);
      else this.runs.push(run);
    }
  }

  /** Forgets everything, and returns it. */
  clear(): Run[] {
    const runs = this.runs.drain();
    for (const { envelope, index, end } of runs) {
      envelope.lease.buffered -= end - index;
      envelope.lease.settled += end - index;
    }
    return runs;
  }
}

function expire({ envelope: { lease }, index, end, number }: Run): void {
  lease.buffered -= end - index;
  lease.settle(number, end - index, Outcome.Expired, 0);
}
