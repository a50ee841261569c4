import { Fifo } from "../../util/fifo";
import type { BodyColumn, BodyFormat } from "../../wire/body-column";
import { Outcome } from "../../wire/schema";
import { type DeliveryClock, EXACT_WITHIN_MS } from "./delivery-clock";
import { type Delivery, hasJobControl, ReceivedMessage } from "./message";
import type { Registration } from "./registration";

/** Past this much in frames, messages that are a small part of theirs are copied out of it. */
const FREELY_PINNED_BYTES = 256 * 1024;
const MAX_PINNED_PER_BYTE = 8;

/** What is left of one Deliver op. */
export interface Run {
  readonly bodies: BodyColumn;
  readonly delivery: Delivery<Registration>;
  index: number;
  readonly end: number;
  /** A message's delivery number is its index plus this. */
  readonly numberOffset: number;
  /** The size of its frame's memory, unless the run before it has counted that. */
  readonly pinnedBytes: number;
}

/** A spread would take several times as long. */
function numbered(of: Delivery<Registration>, number: number): Delivery<Registration> {
  return {
    registration: of.registration,
    group: of.group,
    lane: of.lane,
    priority: of.priority,
    key: of.key,
    deliveries: of.deliveries,
    expiresAt: of.expiresAt,
    sentAt: of.sentAt,
    arrival: of.arrival,
    failure: of.failure,
    number,
  };
}

export const nextNumberOf = (run: Run): number => run.index + run.numberOffset;

const { NO_ACK } = ReceivedMessage;

/** One subscription's fetched messages, still undecoded in their frames. */
export class Inbox {
  /** The first of `runs`. */
  head: Run | undefined;
  private readonly runs = new Fifo<Run>();
  /** The head, if it was far from its expiry at the clock's last reading. */
  private farFromExpiry: Run | undefined;
  private pinnedBytes = 0;

  constructor(
    /** False if handing a message over settles it. */
    private readonly settlesLater: boolean,
    private readonly format: BodyFormat,
    private readonly warn: (warning: Error) => void,
  ) {}

  /** The run that starts at a delivery number. They are in order, after any earlier link's. */
  find(registration: Registration, number: number): Run | undefined {
    let [low, high] = [0, this.runs.length];
    while (low < high) {
      const middle = (low + high) >>> 1;
      const run = this.runs.at(middle)!;
      const isOwn = run.delivery.registration === registration;
      if (isOwn && nextNumberOf(run) === number) return run;
      if (isOwn && nextNumberOf(run) > number) high = middle;
      else low = middle + 1;
    }
    return undefined;
  }

  /** The first run for which this is false. */
  firstNot(holds: (run: Run) => boolean): Run | undefined {
    for (let index = 0; index < this.runs.length; index++)
      if (!holds(this.runs.at(index)!)) return this.runs.at(index);
    return undefined;
  }

  push(
    delivery: Delivery<Registration>,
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
      numberOffset: firstNumber - index,
      pinnedBytes,
    });
    this.head ??= this.runs.at(0);
  }

  /** The next message that is readable and has not expired. `isNewTime` says that the clock was just read. */
  take(clock: DeliveryClock, isNewTime: boolean): ReceivedMessage | undefined {
    for (;;) {
      let run = this.head;
      if (isNewTime || run !== this.farFromExpiry) run = this.liveHead(clock);
      if (run === undefined) return undefined;
      const index = run.index++;
      const number = index + run.numberOffset;
      let { delivery } = run;
      if (typeof delivery.key === "object") delivery = numbered(delivery, number);
      if (index + 1 === run.end) this.finishHead();
      const { registration } = delivery;
      registration.buffered--;
      let body: unknown;
      try {
        body = run.bodies.read(index, this.format);
      } catch (error) {
        this.passOver(registration, number, error);
        continue;
      }
      const { settlesLater } = this;
      const message = new ReceivedMessage(body, delivery, settlesLater ? number : NO_ACK);
      if (settlesLater) registration.handedOver(message);
      else registration.consumed(number);
      return message;
    }
  }

  dropExpired(now: number): void {
    for (const run of this.runs.drain()) {
      if (run.delivery.arrival.hasSurelyPassed(run.delivery.expiresAt, now)) this.expire(run);
      else this.runs.push(run);
    }
    this.head = this.runs.at(0);
    this.farFromExpiry = undefined;
  }

  /**
   * Forgets a range of a registration's messages. With `restarts`, they have timed out unseen, and go
   * back at no cost of an attempt.
   */
  drop(registration: Registration, first: number, end: number, restarts: boolean): void {
    if (registration.buffered === 0) return;
    for (const run of this.runs.drain()) {
      const from = Math.max(run.index, first - run.numberOffset);
      const to = Math.min(run.end, end - run.numberOffset);
      if (run.delivery.registration !== registration || from >= to) {
        this.runs.push(run);
        continue;
      }
      registration.buffered -= to - from;
      if (restarts && hasJobControl(run.delivery))
        registration.settle(from + run.numberOffset, to - from, Outcome.Unseen);
      if (from > run.index) this.runs.push({ ...run, end: from, pinnedBytes: 0 });
      if (to < run.end) this.runs.push({ ...run, index: to });
      else this.pinnedBytes -= run.pinnedBytes;
    }
    this.head = this.runs.at(0);
    this.farFromExpiry = undefined;
  }

  /** Forgets everything, and leaves each registration's `delivered` at its first unseen message. */
  giveUp(): Run[] {
    const runs = this.runs.drain();
    this.pinnedBytes = 0;
    this.head = this.farFromExpiry = undefined;
    for (const run of runs) {
      const { registration } = run.delivery;
      registration.buffered -= run.end - run.index;
      registration.delivered = Math.min(registration.delivered, nextNumberOf(run));
    }
    return runs;
  }

  /** Undefined too if it may have expired, and only a check of the broker's clock can tell. */
  private liveHead(clock: DeliveryClock): Run | undefined {
    while (this.head && !this.isLive(this.head, clock)) {
      const { arrival, expiresAt } = this.head.delivery;
      if (!arrival.hasSurelyPassed(expiresAt, clock.now)) return undefined;
      this.expire(this.shift());
    }
    return this.head;
  }

  private finishHead(): void {
    this.pinnedBytes -= this.shift().pinnedBytes;
  }

  private passOver(registration: Registration, number: number, error: unknown): void {
    registration.settle(number, 1, Outcome.Unreadable);
    this.warn(error as Error);
  }

  private isLive(run: Run, clock: DeliveryClock): boolean {
    const expiresAt = run.delivery.arrival.toLocal(run.delivery.expiresAt);
    const isFar = expiresAt > clock.now + EXACT_WITHIN_MS;
    this.farFromExpiry = isFar ? run : undefined;
    return isFar || expiresAt > clock.exact();
  }

  private shift(): Run {
    const run = this.runs.shift()!;
    this.head = this.runs.at(0);
    this.farFromExpiry = undefined;
    return run;
  }

  private expire(run: Run): void {
    const { registration } = run.delivery;
    const count = run.end - run.index;
    this.pinnedBytes -= run.pinnedBytes;
    registration.buffered -= count;
    registration.settle(nextNumberOf(run), count, Outcome.Expired);
  }
}
