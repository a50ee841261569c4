import { Fifo } from "../../util/fifo";
import type { IncomingBatch } from "../../wire/read-batch";
import { Outcome } from "../../wire/schema";
import { type Delivery, ReceivedMessage } from "./message";
import type { Registration } from "./registration";

/** What is left of one Deliver op. */
interface Run {
  readonly batch: IncomingBatch;
  readonly delivery: Delivery;
  index: number;
  readonly end: number;
  /** The delivery number of the message at `index`. */
  nextNumber: number;
}

/** One subscription's fetched messages, still undecoded in their frames. */
export class Inbox {
  private readonly runs = new Fifo<Run>();

  constructor(
    /** False if handing a message over settles it. */
    private readonly settlesLater: boolean,
    /** Bodies are handed over as `EncodedBody`. */
    private readonly keepsEncoded: boolean,
    private readonly warn: (warning: Error) => void,
  ) {}

  get head(): Run | undefined {
    return this.runs.at(0);
  }

  /** Searches from the newest. */
  findLast(registration: Registration, number: number): Run | undefined {
    for (let index = this.runs.length - 1; index >= 0; index--) {
      const run = this.runs.at(index)!;
      if (run.delivery.registration === registration && run.nextNumber === number) return run;
    }
    return undefined;
  }

  push(run: Run): void {
    const { registration } = run.delivery;
    registration.buffered += run.end - run.index;
    registration.delivered = run.nextNumber + run.end - run.index;
    this.runs.push(run);
  }

  /** The next message that is readable and has not expired. */
  take(now: number): ReceivedMessage | undefined {
    for (let run = this.runs.at(0); run; run = this.runs.at(0)) {
      const { delivery } = run;
      if (delivery.expiresAt <= now) {
        expire(this.runs.shift()!);
        continue;
      }
      const index = run.index++;
      const number = run.nextNumber++;
      if (run.index === run.end) this.runs.shift();
      const { registration } = delivery;
      registration.buffered--;
      let body: unknown;
      try {
        body = this.keepsEncoded ? run.batch.encoded(index) : run.batch.body(index);
      } catch (error) {
        registration.settle(number, 1, Outcome.Unreadable, 0);
        this.warn(error as Error);
        continue;
      }
      if (this.settlesLater) {
        registration.touch();
        return new ReceivedMessage(body, delivery, number);
      }
      registration.settle(number, 1, Outcome.Consumed, 0);
      return new ReceivedMessage(body, delivery, ReceivedMessage.NO_ACK);
    }
    return undefined;
  }

  dropExpired(now: number): void {
    for (const run of this.runs.drain()) {
      if (run.delivery.expiresAt <= now) expire(run);
      else this.runs.push(run);
    }
  }

  /** Forgets everything, and returns it. */
  clear(): Run[] {
    const runs = this.runs.drain();
    for (const { delivery, index, end } of runs) {
      delivery.registration.buffered -= end - index;
      delivery.registration.settled += end - index;
    }
    return runs;
  }
}

function expire({ delivery: { registration }, index, end, nextNumber }: Run): void {
  registration.buffered -= end - index;
  registration.settle(nextNumber, end - index, Outcome.Expired, 0);
}
