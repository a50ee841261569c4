import { clockMs } from "../../util/clock";
import { readFailure, subscriptionIdOf } from "../../wire/ops";
import type { IncomingBatch, IncomingOp } from "../../wire/read-batch";
import { OpKind } from "../../wire/schema";
import type { Consumer } from "./consumer";
import type { Scheduler } from "./scheduler";

const MAX_ID = 2 ** 30;

/** A client's subscriptions, by the id that the broker knows each by. */
export class ConsumerRegistry {
  private readonly byId = new Map<number, Consumer>();
  /** Those that may hold messages, which must expire even if nobody reads them. */
  private holding: Consumer[] = [];
  private lastId = 0;

  constructor(private readonly scheduler: Scheduler) {}

  all(): Consumer[] {
    return [...this.byId.values()];
  }

  add(consumer: Consumer): number {
    do this.lastId = (this.lastId % MAX_ID) + 1;
    while (this.byId.has(this.lastId));
    this.byId.set(this.lastId, consumer);
    return this.lastId;
  }

  remove(id: number): void {
    this.byId.delete(id);
  }

  handle(batch: IncomingBatch, op: IncomingOp): void {
    const consumer = this.byId.get(subscriptionIdOf(op));
    if (!consumer) return;
    if (op.kind === OpKind.Deliver) {
      consumer.deliver(batch, op);
      if (!consumer.isHolding) this.holding.push(consumer);
      consumer.isHolding = true;
    } else if (op.kind === OpKind.Failure) {
      consumer.nextFailure = readFailure(op, batch.text(op));
    } else if (op.kind === OpKind.Purged) {
      consumer.purged();
    } else if (op.kind === OpKind.Lapsed) {
      consumer.lapsed();
    } else {
      consumer.handleCallControl(op);
    }
  }

  /** Messages that seemed to have expired may be handed over after all. */
  wakeHolding(): void {
    for (const consumer of this.holding) this.scheduler.add(consumer);
    this.scheduler.run();
  }

  tick(): void {
    const now = clockMs();
    for (const consumer of this.holding) {
      consumer.dropExpired(now);
      consumer.returnExcessPrefetch(now);
      consumer.isHolding = consumer.hasBuffered;
    }
    this.holding = this.holding.filter(({ isHolding }) => isHolding);
  }
}
