import * as ops from "../../wire/ops";
import { Outcome } from "../../wire/schema";
import { Operation } from "../link/operation";
import type { Deferred, Outbox } from "../link/outbox";

/**
 * A subscription's registration on one link: its id, its counts, and the settlements that are yet
 * to be sent. A restored subscription gets a new registration, and the broker ignores the old id.
 */
export class Registration implements Deferred {
  /** The number of the next delivery. */
  delivered = 0;
  buffered = 0;
  settled = 0;
  granted = 0;

  private settlements: ops.Settlement[] = [];
  private last: ops.Settlement | undefined;
  private isDeferred = false;

  constructor(
    readonly id: number,
    private readonly outbox: Outbox,
    /** The credit to grant now; undefined to leave it. */
    private readonly nextCredit: () => number | undefined,
  ) {}

  /** Consecutive deliveries with one outcome share an op. */
  settle(firstDelivery: number, count: number, outcome: Outcome, waitMs: number): void {
    if (outcome !== Outcome.Extend) this.settled += count;
    const { last } = this;
    if (
      last?.outcome === outcome &&
      last.firstDelivery + last.count === firstDelivery &&
      last.waitMs === waitMs
    ) {
      last.count += count;
      return;
    }
    this.last = { subscriptionId: this.id, firstDelivery, count, outcome, waitMs };
    this.settlements.push(this.last);
    this.touch();
  }

  /** For a job that may block the event loop before the tick ends. */
  extendNow(delivery: number, timeoutMs: number): void {
    this.settle(delivery, 1, Outcome.Extend, timeoutMs);
    this.outbox.flush();
  }

  /** The credit may have changed. */
  touch(): void {
    if (this.isDeferred) return;
    this.isDeferred = true;
    this.outbox.defer(this);
  }

  flush(): void {
    const { settlements } = this;
    this.settlements = [];
    this.last = undefined;
    this.isDeferred = false;
    for (const settlement of settlements) this.outbox.add(new Operation(ops.settle(settlement)));
    const credit = this.nextCredit();
    if (credit === undefined) return;
    this.granted = credit;
    this.outbox.add(new Operation(ops.credit({ subscriptionId: this.id, credit })));
  }
}
