import { OpKind, Outcome } from "../../wire/schema";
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

  private settlements: Operation[] = [];
  private last: Operation | undefined;
  private isDeferred = false;

  constructor(
    readonly id: number,
    private readonly outbox: Outbox,
    /** The credit to grant now; undefined to leave it. */
    private readonly nextCredit: () => number | undefined,
  ) {}

  /** Consecutive deliveries with one outcome share an op. */
  settle(number: number, count: number, outcome: Outcome, ms: number): void {
    if (outcome !== Outcome.Extend) this.settled += count;
    const { last } = this;
    if (
      last?.mode === (outcome as number) &&
      last.number + last.amount === number &&
      last.ms === ms
    ) {
      last.amount += count;
      return;
    }
    this.last = new Operation(OpKind.Settle, {
      id: this.id,
      mode: outcome,
      number,
      amount: count,
      ms,
    });
    this.settlements.push(this.last);
    this.touch();
  }

  /** For a job that may block the event loop before the tick ends. */
  extendNow(number: number, ms: number): void {
    this.settle(number, 1, Outcome.Extend, ms);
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
    for (const settlement of settlements) this.outbox.add(settlement);
    const credit = this.nextCredit();
    if (credit === undefined) return;
    this.granted = credit;
    this.outbox.add(new Operation(OpKind.Credit, { id: this.id, number: credit }));
  }
}
