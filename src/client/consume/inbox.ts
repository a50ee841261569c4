import { Fifo } from "../../util/fifo";
import type { BodyColumn, BodyFormat } from "../../wire/body-column";
import { Outcome } from "../../wire/schema";
import { type DeliveryClock, EXACT_WITHIN_MS } from "./delivery-clock";
import { type Delivery, ReceivedMessage } from "./message";
import type { Registration } from "./registration";

/** Past this much in frames, messages that are a small part of theirs are copied out of it. */
const FREELY_PINNED_BYTES = 256 * 1024;
const MAX_PINNED_PER_BYTE = 8;

/** What is left of one Deliver op. */
interface Run {
  readonly bodies: BodyColumn;
  readonly delivery: Delivery;
  index: number;
  readonly end: number;
  /** The delivery number of the message at `index`. */
  nextNumber: number;
  /** The size of its frame's memory, unless the run before it has counted that. */
  readonly pinnedBytes: number;
}

/** One subscription's fetched messages, still undecoded in their frames. */
export class Inbox {
  private readonly runs = new Fifo<Run>();
  private pinnedBytes = 0;

  constructor(
    /** False if handing a message over settles it. */
    private readonly settlesLater: boolean,
    private readonly format: BodyFormat,
    private readonly warn: (warning: Error) => void,
  ) {}

  get head(): Run | undefined {
    return this.runs.at(0);
  }

  /** The run that starts at a delivery number. They are in order, after any earlier link's. */
  find(registration: Registration, number: number): Run | undefined {
    let [low, high] = [0, this.runs.length];
    while (low < high) {
      const middle = (low + high) >>> 1;
      const run = this.runs.at(middle)!;
      const isOwn = run.delivery.registration === registration;
      if (isOwn && run.nextNumber === number) return run;
      if (isOwn && run.nextNumber > number) high = middle;
      else low = middle + 1;
    }
    return undefined;
  }

  push(
    delivery: Delivery,
    firstNumber: number,
    bodies: BodyColumn,
    index: number,
    count: number,
  ): void {
    delivery.registration.buffered += count;
    delivery.registration.delivered = firstNumber + count;
    const isCounted =
      this.runs.length > 0 && this.runs.at(this.runs.length - 1)!.bodies.memory === bodies.memory;
    let pinnedBytes = isCounted ? 0 : bodies.memory.byteLength;
    if (
      this.pinnedBytes > FREELY_PINNED_BYTES &&
      pinnedBytes > MAX_PINNED_PER_BYTE * bodies.sizeOf(index, index + count)
    ) {
      bodies = bodies.copy(index, index + count);
      index = pinnedBytes = 0;
    }
    this.pinnedBytes += pinnedBytes;
    this.runs.push({
      bodies,
      delivery,
      index,
      end: index + count,
      nextNumber: firstNumber,
      pinnedBytes,
    });
  }

  /** The next message that is readable and has not expired. */
  take(clock: DeliveryClock): ReceivedMessage | undefined {
    for (let run = this.runs.at(0); run; run = this.runs.at(0)) {
      const { delivery } = run;
      const expiresAt = delivery.arrival.toLocal(delivery.expiresAt);
      if (expiresAt <= clock.now + EXACT_WITHIN_MS && expiresAt <= clock.exact()) {
        if (!delivery.arrival.hasSurelyPassed(delivery.expiresAt, clock.now)) break;
        this.expire(this.runs.shift()!);
        continue;
      }
      const index = run.index++;
      const number = run.nextNumber++;
      if (run.index === run.end) this.pinnedBytes -= this.runs.shift()!.pinnedBytes;
      const { registration } = delivery;
      registration.buffered--;
      let body: unknown;
      try {
        body = run.bodies.read(index, this.format);
      } catch (error) {
        registration.settle(number, 1, Outcome.Unreadable);
        this.warn(error as Error);
        continue;
      }
      if (this.settlesLater) {
        registration.handedOver(number);
        return new ReceivedMessage(body, delivery, number);
      }
      registration.settle(number, 1, Outcome.Consumed);
      return new ReceivedMessage(body, delivery, ReceivedMessage.NO_ACK);
    }
    return undefined;
  }

  dropExpired(now: number): void {
    for (const run of this.runs.drain()) {
      if (run.delivery.arrival.hasSurelyPassed(run.delivery.expiresAt, now)) this.expire(run);
      else this.runs.push(run);
    }
  }

  /** Forgets everything, and returns it. */
  clear(): Run[] {
    const runs = this.runs.drain();
    this.pinnedBytes = 0;
    for (const { delivery, index, end } of runs) {
      delivery.registration.buffered -= end - index;
      delivery.registration.settled += end - index;
    }
    return runs;
  }

  private expire({ delivery: { registration }, index, end, nextNumber, pinnedBytes }: Run): void {
    this.pinnedBytes -= pinnedBytes;
    registration.buffered -= end - index;
    registration.settle(nextNumber, end - index, Outcome.Expired);
  }
}
