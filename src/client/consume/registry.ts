import { HeadraceError } from "../../api/errors";
import { clockMs } from "../../util/clock";
import { quote } from "../../util/names";
import {
  prefetchModeOf,
  readFailure,
  readKeys,
  readRevoked,
  readTooLate,
  subscriptionIdOf,
} from "../../wire/ops";
import type { IncomingBatch, IncomingOp } from "../../wire/read-batch";
import { OpKind, RevokeReason } from "../../wire/schema";
import type { Consumer } from "./consumer";
import type { Registration } from "./registration";
import type { Scheduler } from "./scheduler";

const MAX_ID = 2 ** 30;

export function tooLateWarning(op: IncomingOp): HeadraceError {
  const { channel, count } = readTooLate(op);
  const jobs = `${count === 1 ? "A job" : `${count} jobs`}${channel && ` from ${quote(channel)}`}`;
  return new HeadraceError(
    "TIMEOUT",
    `${jobs} finished too late: a timeout or a lost link had ended the attempt, and the job had ` +
      "started again or left by then. It may have run twice. Raise ackTimeoutMs, or call extend().",
  );
}

/** A client's subscriptions, by the id that the broker knows each by. */
export class ConsumerRegistry {
  private readonly byId = new Map<number, Consumer>();
  /** The registrations that their consumers have left, while their messages are in use. */
  private readonly retired = new Map<number, Registration>();
  /** Those that may hold messages, which must expire even if nobody reads them. */
  private holding: Consumer[] = [];
  private lastId = 0;

  constructor(private readonly scheduler: Scheduler) {}

  all(): Consumer[] {
    return [...this.byId.values()];
  }

  add(consumer: Consumer): number {
    do this.lastId = (this.lastId % MAX_ID) + 1;
    while (this.byId.has(this.lastId) || this.retired.has(this.lastId));
    this.byId.set(this.lastId, consumer);
    return this.lastId;
  }

  registrations(): Registration[] {
    return [...this.retired.values(), ...this.all().map(({ registration }) => registration)];
  }

  retire(registration: Registration): void {
    const { id } = registration;
    this.byId.delete(id);
    registration.retire();
    if (!registration.isInUse) return;
    this.retired.set(id, registration);
    registration.onUnused = () => this.retired.delete(id);
  }

  /** Handles a Revoked or a Purged. */
  revoke(op: IncomingOp): void {
    const id = subscriptionIdOf(op);
    const consumer = this.byId.get(id);
    const registration = consumer?.registration ?? this.retired.get(id);
    if (op.kind === OpKind.Purged) {
      registration?.revoked(0, registration.delivered, RevokeReason.Removed);
      return consumer?.purged();
    }
    const { firstDelivery, count, reason } = readRevoked(op);
    registration?.revoked(firstDelivery, firstDelivery + count, reason);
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
    } else if (op.kind === OpKind.Keys) {
      consumer.nextKeys = readKeys(op, batch.bodies.bytes(op.first));
    } else if (op.kind === OpKind.Lapsed) {
      consumer.lapsed();
    } else if (op.kind === OpKind.Prefetch) {
      consumer.limitPrefetch(prefetchModeOf(op));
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
