import * as ops from "../../wire/ops";
import { Outcome } from "../../wire/schema";
import type { Link } from "../link/link";
import { Operation } from "../link/operation";
import type { Deferred, Outbox } from "../link/outbox";
import { AckDeadlines } from "./ack-deadlines";

const MAX_ERROR_BYTES = 1024;

/** Cut between two characters. */
function errorBytes(error: string): Uint8Array {
  const bytes = Buffer.allocUnsafe(Math.min(MAX_ERROR_BYTES, 3 * error.length));
  return bytes.subarray(0, bytes.write(error));
}

interface Settlement extends ops.Settlement {
  readonly error: string;
}

/**
 * A subscription's registration on one link: its id, its counts, and the settlements that are yet
 * to be sent. A restored subscription gets a new registration, and the broker ignores the old id.
 */
export class Registration implements Deferred {
  /** The number of the next delivery. */
  delivered = 0;
  buffered = 0;
  /** How many messages the application has, and has not settled. */
  unsettled = 0;
  granted = 0;

  readonly link: Link;

  private readonly outbox: Outbox;
  private readonly deadlines: AckDeadlines | undefined;
  /** Those before the last. Mostly there are none. */
  private earlier: Settlement[] | undefined;
  private last: Settlement | undefined;
  private isDeferred = false;

  constructor(
    readonly id: number,
    readonly channel: string,
    ackTimeoutMs: number | undefined,
    { link, outbox }: { link: Link; outbox: Outbox },
    /** The credit to grant now; undefined to leave it. */
    private readonly nextCredit: () => number | undefined,
  ) {
    this.link = link;
    this.outbox = outbox;
    if (ackTimeoutMs === undefined) return;
    this.deadlines = new AckDeadlines(ackTimeoutMs, () => {
      this.unsettled--;
      this.touch();
    });
  }

  /** Those that timed out or were given back count too. */
  get settled(): number {
    return this.delivered - this.buffered - this.unsettled;
  }

  /** The application has been given a message that it is to settle. */
  handedOver(delivery: number): void {
    this.unsettled++;
    this.deadlines?.add(delivery);
    this.touch();
  }

  /** For messages that the application does not settle itself. */
  settle(firstDelivery: number, count: number, outcome: Outcome): void {
    this.record(firstDelivery, count, outcome, undefined, "", false);
  }

  /** The application's `ack` or `nack`. */
  acknowledge(
    delivery: number,
    outcome: Outcome,
    delayMs: number | undefined,
    error: string,
  ): void {
    if (!this.deadlines || this.deadlines.remove(delivery)) this.unsettled--;
    this.record(delivery, 1, outcome, delayMs, error, true);
  }

  /** Is sent at once, since the job may block the event loop before the tick ends. */
  extend(delivery: number, timeoutMs: number): void {
    this.deadlines?.extend(delivery, timeoutMs);
    this.record(delivery, 1, Outcome.Extend, timeoutMs, "", true);
    this.outbox.flush();
  }

  /** The credit may have changed. */
  touch(): void {
    if (this.isDeferred) return;
    this.isDeferred = true;
    this.outbox.defer(this);
  }

  /** It is granted no more credit. */
  end(): void {
    this.deadlines?.clear();
  }

  flush(): void {
    const { earlier, last } = this;
    this.earlier = this.last = undefined;
    this.isDeferred = false;
    if (earlier) for (const settlement of earlier) this.send(settlement);
    if (last) this.send(last);
    const credit = this.nextCredit();
    if (credit === undefined) return;
    this.granted = credit;
    this.outbox.add(new Operation(ops.credit({ subscriptionId: this.id, credit })));
  }

  /** Consecutive deliveries with one outcome share an op. */
  private record(
    firstDelivery: number,
    count: number,
    outcome: Outcome,
    waitMs: number | undefined,
    error: string,
    isExplicit: boolean,
  ): void {
    const { last, outbox } = this;
    if (outbox.last?.isAffectedBy(this.channel, outcome, isExplicit)) outbox.last = undefined;
    if (
      last?.outcome === outcome &&
      last.firstDelivery + last.count === firstDelivery &&
      last.waitMs === waitMs &&
      last.error === error
    ) {
      last.count += count;
      return;
    }
    this.add({ subscriptionId: this.id, firstDelivery, count, outcome, waitMs, error });
  }

  private add(settlement: Settlement): void {
    if (this.last) (this.earlier ??= []).push(this.last);
    this.last = settlement;
    this.touch();
  }

  private send(settlement: Settlement): void {
    this.outbox.add(new Operation(ops.settle(settlement)));
    if (settlement.error !== "" && this.link.has("jobs"))
      this.outbox.addMessage(errorBytes(settlement.error), 0);
  }
}
