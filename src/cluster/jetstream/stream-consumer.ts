import { clockMs } from "../../util/clock";
import { Fifo } from "../../util/fifo";
import { wallClockMs } from "../../util/timers";
import { OpKind, Outcome } from "../../wire/schema";
import * as ops from "../ops/forwarded-ops";
import type { Parcel } from "../ops/parcel";
import type { QueueContext } from "./context";
import type { Delivery } from "./delivery";
import { attemptOf, type HeldMessage } from "./held-message";
import { Puller } from "./puller";
import { type AttemptFailure, Settler } from "./settler";
import type { QueueStream } from "./stream";
import type { Subscriber } from "./subscriber";

/** How long messages wait here for a busy subscriber, before other brokers may have them. */
const MAX_WAIT_MS = 1000;

/** How a delivery ended. */
interface Ending extends AttemptFailure {
  outcome: Outcome;
}

const WORKER_DIED: Ending = {
  outcome: Outcome.Retry,
  error: "The worker died, or lost its connection.",
  isSuspect: true,
};
const WORKER_STOPPED: Ending = {
  outcome: Outcome.Retry,
  error: "The worker stopped without acknowledging it.",
  waitMs: 0,
};
const BROKER_ENDED = "The worker's broker ended, or lost NATS.";
const UNREADABLE = "The worker could not decode the body.";

function timedOut({ ackTimeoutMs }: Subscriber): AttemptFailure {
  const error = `The worker timed out: it did not acknowledge within ackTimeoutMs (${ackTimeoutMs}).`;
  return { error, isSuspect: true };
}

/** Shares one cluster channel's messages among this broker's subscribers. */
export class StreamConsumer {
  /** In the order of their turns. */
  private readonly subscribers = new Set<Subscriber>();
  /** Pulled, and waiting behind one whose history is being read, or whose attempt is made alone. */
  private readonly arrived = new Fifo<HeldMessage>();
  private readonly puller: Puller;
  private readonly settler: Settler;
  /** Messages that waited too long and are on their way back. A pull would overtake them. */
  private returning = 0;

  constructor(
    private readonly stream: QueueStream,
    private readonly context: QueueContext,
  ) {
    this.settler = new Settler(stream, context);
    this.puller = new Puller(stream, context, {
      demand: (bytes, most) => this.demand(bytes, most),
      arrive: (delivery) => this.arrive(delivery),
      failed: () => this.settler.acknowledger.doubt(),
    });
  }

  get isIdle(): boolean {
    return this.subscribers.size === 0 && this.settler.isIdle && this.puller.isIdle;
  }

  add(subscriber: Subscriber): void {
    this.subscribers.add(subscriber);
    this.dispatch();
  }

  /** Applies a Credit, Settle, Renew or Unsubscribe. */
  apply(subscriber: Subscriber, op: Parcel): void {
    if (op.kind === OpKind.Credit) {
      subscriber.credit = ops.creditOf(op);
    } else if (op.kind === OpKind.Settle) {
      const settlement = ops.readSettle(op);
      const { firstDelivery, count } = settlement;
      for (const number of subscriber.numbersIn(firstDelivery, firstDelivery + count)) {
        this.settle(subscriber, number, settlement);
      }
    } else if (op.kind === OpKind.Renew) {
      subscriber.renew();
      this.moveToBack(subscriber);
    } else if (op.kind === OpKind.Unsubscribe) {
      const { firstUnseen, linger } = ops.readUnsubscribe(op);
      this.unsubscribe(subscriber, firstUnseen, linger ? undefined : WORKER_STOPPED);
    }
    this.removeIfDone(subscriber);
    this.dispatch();
  }

  /** Its client has gone. */
  remove(subscriber: Subscriber, died: boolean): void {
    // It may have started only one of several, so none has had its last attempt for certain.
    if (died && subscriber.acknowledges && subscriber.held.size > 1) {
      for (const held of subscriber.takeAll()) this.settler.retry(held, WORKER_DIED);
    }
    this.unsubscribe(subscriber, Infinity, died ? WORKER_DIED : WORKER_STOPPED);
    this.subscribers.delete(subscriber);
    this.dispatch();
  }

  /** The stream has been purged, so the subscribers' buffers are void. */
  purged(): void {
    for (const subscriber of this.subscribers) {
      for (const held of subscriber.takeAll()) this.settler.finish(held);
      subscriber.notify(OpKind.Purged);
    }
  }

  reconnected(): void {
    this.settler.acknowledger.reconnected();
    this.settler.reportProgress();
    this.puller.reconnected();
  }

  tick(elapsedMs: number): void {
    const now = this.context.clock.now();
    for (const subscriber of this.subscribers) {
      for (const [number, { dueAt }] of subscriber.held) {
        if (dueAt <= now) this.settler.fail(subscriber.take(number), timedOut(subscriber));
      }
      this.removeIfDone(subscriber);
      if (!subscriber.active || subscriber.endsAt > now) continue;
      subscriber.active = false;
      subscriber.notify(OpKind.Lapsed);
    }
    this.settler.tick(elapsedMs);
    this.puller.tick();
    this.dispatch();
    this.returnOverdue();
  }

  /** Frees an idle consumer's subscription, or lets JetStream have back all that is held here. */
  async close(): Promise<void> {
    for (const subscriber of this.subscribers) {
      for (const held of subscriber.takeAll()) {
        // Which of these a worker has started is unknown, and the stop is the fault of none.
        if (subscriber.acknowledges) void this.settler.returnUnseen(held);
        else this.settler.nak(held);
      }
    }
    this.subscribers.clear();
    this.dispatch();
    await this.puller.close();
    await this.settler.close();
  }

  private demand(bytes: number, most: number): number {
    if (this.arrived.length + this.returning > 0 || this.settler.acknowledger.isBehind) return 0;
    let room = 0;
    for (const subscriber of this.subscribers) {
      if ((room += subscriber.roomFor(bytes)) >= most) break;
    }
    return room;
  }

  private arrive(delivery: Delivery): void {
    const held = this.settler.hold(delivery);
    if (!held) return;
    if (!held.standing) this.settler.readHistory(held, () => this.dispatch());
    if (this.arrived.length > 0 || !this.place(held)) this.arrived.push(held);
  }

  private dispatch(): void {
    while (this.arrived.length > 0 && this.place(this.arrived.at(0)!)) this.arrived.shift();
    this.puller.demandChanged();
  }

  /** Gives false if the message has to wait. */
  private place(held: HeldMessage): boolean {
    if (!held.standing) return false;
    if (held.expiry <= wallClockMs()) {
      this.settler.expire(held);
      return true;
    }
    // One that crashes its worker would take the prefetched ones to the dead-letter channel.
    const isSuspect =
      held.standing !== "cleared" && attemptOf(held) >= this.stream.rule.maxDeliveries;
    let waits = false;
    for (const subscriber of this.subscribers) {
      const alone = isSuspect && subscriber.acknowledges;
      if (subscriber.isIsolated || (alone && subscriber.held.size > 0)) {
        waits ||= subscriber.active;
      } else if (subscriber.roomFor(1) > 0) {
        this.deliver(held, subscriber, alone);
        return true;
      } else {
        // Its credit comes just after its acknowledgement.
        waits ||= alone && subscriber.active;
      }
    }
    if (!waits) void this.settler.returnUnseen(held);
    return !waits;
  }

  private deliver(held: HeldMessage, subscriber: Subscriber, alone: boolean): void {
    // JetStream also counts deliveries that never arrived, so its count alone ends no message.
    if (alone && held.standing === "last")
      return this.settler.deadLetter(held, "attempts", BROKER_ENDED);
    if (alone) this.settler.beginLastAttempt(held);
    const most = subscriber.acknowledges ? this.stream.rule.maxDeliveries : Infinity;
    subscriber.deliver(held, Math.min(attemptOf(held), most), alone);
    this.moveToBack(subscriber);
  }

  private returnOverdue(): void {
    const head = this.arrived.at(0);
    if (!head?.standing || clockMs() - head.receipt.arrivedAt < MAX_WAIT_MS) return;
    while (this.arrived.at(0)?.standing) {
      this.returning++;
      void this.settler.returnUnseen(this.arrived.shift()!).then(() => this.returning--);
    }
  }

  private removeIfDone(subscriber: Subscriber): void {
    if (!subscriber.lingering || subscriber.held.size > 0) return;
    this.subscribers.delete(subscriber);
    subscriber.onEnd();
  }

  private moveToBack(subscriber: Subscriber): void {
    if (this.subscribers.size > 1 && this.subscribers.delete(subscriber))
      this.subscribers.add(subscriber);
  }

  private settle(subscriber: Subscriber, number: number, ending: Ending): void {
    const { settler } = this;
    const { outcome, error, waitMs = 0 } = ending;
    if (outcome === Outcome.Extend) return subscriber.extend(subscriber.held.get(number)!, waitMs);
    const held = subscriber.take(number);
    if (outcome === Outcome.Consumed) settler.finish(held, "consumed");
    else if (outcome === Outcome.Expired) settler.expire(held);
    else if (!subscriber.acknowledges) settler.finish(held, "dropped");
    else if (outcome === Outcome.Retry) settler.fail(held, ending);
    else if (outcome === Outcome.Final) settler.deadLetter(held, "final", error);
    else settler.deadLetter(held, "unreadable", UNREADABLE);
  }

  /** Without an ending, it keeps what it has seen until it settles that. */
  private unsubscribe(subscriber: Subscriber, firstUnseen: number, ending?: Ending): void {
    subscriber.active = false;
    subscriber.lingering = true;
    for (const number of subscriber.numbersIn(0, Infinity)) {
      if (number >= firstUnseen) void this.settler.returnUnseen(subscriber.take(number));
      else if (ending) this.settle(subscriber, number, ending);
    }
  }
}
