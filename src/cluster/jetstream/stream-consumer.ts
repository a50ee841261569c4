import type { ConsumerMessages, JsMsg } from "@nats-io/jetstream";
import { Fifo } from "../../util/fifo";
import { messageOf } from "../../api/errors";
import type { Failure } from "../../api/jobs";
import { quote } from "../../util/names";
import { sleep, wallClockMs } from "../../util/timers";
import { OpKind, Outcome } from "../../wire/schema";
import * as ops from "../ops/forwarded-ops";
import type { Parcel } from "../ops/parcel";
import { backoffAfter } from "./backoff";
import type { QueueContext } from "./context";
import { ACK_WAIT_MS, expiryOf, type QueueStream } from "./stream";
import { attemptOf, type HeldMessage, MAX_HELD_BYTES, type Subscriber } from "./subscriber";

const MAX_PULL = 256;
/** The shortest that the NATS client allows. */
const PULL_MS = 1000;
const RETRY_MS = 250;
/** What is left of the expected size after each smaller message. */
const SIZE_DECAY = 0.9;

/** How a delivery ended. A retry without a `waitMs` has the rule's backoff. */
interface Ending {
  outcome: Outcome;
  error: string;
  waitMs?: number | undefined;
}

const WORKER_DIED: Ending = {
  outcome: Outcome.Retry,
  error: "The worker died, or lost its connection.",
};
const WORKER_STOPPED: Ending = {
  outcome: Outcome.Retry,
  error: "The worker stopped without acknowledging it.",
  waitMs: 0,
};
const BROKER_ENDED = "The worker's broker ended, or lost NATS.";
const UNREADABLE = "The worker could not decode the body.";

function timedOut({ ackTimeoutMs }: Subscriber): Ending {
  const error = `The worker timed out: it did not acknowledge within ackTimeoutMs (${ackTimeoutMs}).`;
  return { outcome: Outcome.Retry, error };
}

/** Pulls one cluster channel's messages for this broker's subscribers, and settles them. */
export class StreamConsumer {
  /** In the order of their turns. */
  private readonly subscribers = new Set<Subscriber>();
  /** Pulled, and waiting behind a message whose history is being read. */
  private readonly arrived = new Fifo<{ held: HeldMessage; ready: boolean }>();
  /** Settlements that are still being written. */
  private readonly tasks = new Set<Promise<unknown>>();
  /** Settlements that wait for NATS to come back. There is at most one for each held message. */
  private readonly deferred: (() => void)[] = [];
  /** The largest size lately. A pull is for a count, and NATS cuts off whoever asks too much. */
  private expectedBytes: number;
  private pull: ConsumerMessages | undefined;
  private isPulling = false;
  private sinceProgressMs = 0;

  constructor(
    private readonly stream: QueueStream,
    private readonly context: QueueContext,
  ) {
    this.expectedBytes = context.publisher.maxPayload;
  }

  get isIdle(): boolean {
    return this.subscribers.size + this.tasks.size + this.deferred.length === 0 && !this.isPulling;
  }

  add(subscriber: Subscriber): void {
    this.subscribers.add(subscriber);
    this.demandChanged();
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
    this.demandChanged();
  }

  /** Its client has gone. */
  remove(subscriber: Subscriber, died: boolean): void {
    this.unsubscribe(subscriber, Infinity, died ? WORKER_DIED : WORKER_STOPPED);
    this.subscribers.delete(subscriber);
  }

  /** The stream has been purged, so the subscribers' buffers are void. */
  purged(): void {
    for (const subscriber of this.subscribers) {
      for (const number of subscriber.numbersIn(0, Infinity)) subscriber.take(number).message.ack();
      subscriber.notify(OpKind.Purged);
    }
  }

  reconnected(): void {
    for (const settle of this.deferred.splice(0)) settle();
    for (const subscriber of this.subscribers) {
      for (const { message } of subscriber.held.values()) message.working();
    }
  }

  tick(elapsedMs: number): void {
    const now = this.context.clock.now();
    const reports = (this.sinceProgressMs += elapsedMs) >= ACK_WAIT_MS / 3;
    if (reports) this.sinceProgressMs = 0;
    for (const subscriber of this.subscribers) {
      for (const [number, held] of subscriber.held) {
        if (held.dueAt <= now) this.fail(subscriber.take(number), timedOut(subscriber));
        else if (reports) held.message.working();
      }
      this.removeIfDone(subscriber);
      if (!subscriber.active || subscriber.endsAt > now) continue;
      subscriber.active = false;
      subscriber.notify(OpKind.Lapsed);
    }
    this.demandChanged();
  }

  /** Lets JetStream have back all that is held here, since the subscribers may yet finish none of it. */
  async close(): Promise<void> {
    for (const subscriber of this.subscribers) {
      for (const number of subscriber.numbersIn(0, Infinity)) subscriber.take(number).message.nak();
    }
    this.subscribers.clear();
    this.pull?.stop();
    await Promise.allSettled(this.tasks);
  }

  private demand(): number {
    const most = Math.min(MAX_PULL, Math.ceil(MAX_HELD_BYTES / this.expectedBytes));
    let room = 0;
    for (const subscriber of this.subscribers) {
      if ((room += subscriber.roomFor(this.expectedBytes)) >= most) break;
    }
    return Math.min(room, most) - this.arrived.length;
  }

  private demandChanged(): void {
    if (!this.isPulling && this.demand() > 0) void this.keepPulling();
  }

  private async keepPulling(): Promise<void> {
    this.isPulling = true;
    while (this.demand() > 0) {
      try {
        const consumer = await this.stream.open();
        const count = this.demand();
        if (count <= 0) break;
        this.pull = await consumer.fetch({ max_messages: count, expires: PULL_MS });
        for await (const message of this.pull) this.arrive(message);
      } catch {
        // NATS is unreachable, or the stream is changing leader; the bridge reports the first.
        this.stream.reopen();
        await sleep(RETRY_MS);
      }
    }
    this.isPulling = false;
  }

  private arrive(message: JsMsg): void {
    this.expectedBytes = Math.max(1, message.data.length, this.expectedBytes * SIZE_DECAY);
    const entry = { held: { message, returns: 0, dueAt: Infinity }, ready: !message.redelivered };
    this.arrived.push(entry);
    if (entry.ready) return this.deliverArrived();
    const looked = (returns: number): void => {
      entry.held.returns = Math.min(returns, message.info.deliveryCount - 1);
      entry.ready = true;
      this.deliverArrived();
      this.demandChanged();
    };
    // If its history cannot be read, no earlier delivery counts as an attempt.
    this.runTask(this.context.returns.of(message).then(looked, () => looked(Infinity)));
  }

  private deliverArrived(): void {
    while (this.arrived.at(0)?.ready) this.deliver(this.arrived.shift()!.held);
  }

  private deliver(held: HeldMessage): void {
    if (expiryOf(held.message.headers) <= wallClockMs()) return this.expire(held);
    for (const subscriber of this.subscribers) {
      if (subscriber.roomFor(1) === 0) continue;
      // Its last attempt ended with a broker, which could not say so.
      if (subscriber.acknowledges && attemptOf(held) > this.stream.rule.maxDeliveries) {
        return this.deadLetter(held, "attempts", BROKER_ENDED, attemptOf(held) - 1);
      }
      subscriber.deliver(held);
      return this.moveToBack(subscriber);
    }
    this.returnUnseen(held);
  }

  private removeIfDone(subscriber: Subscriber): void {
    if (!subscriber.lingering || subscriber.held.size > 0) return;
    this.subscribers.delete(subscriber);
    subscriber.onEnd();
  }

  private moveToBack(subscriber: Subscriber): void {
    if (this.subscribers.delete(subscriber)) this.subscribers.add(subscriber);
  }

  private settle(subscriber: Subscriber, number: number, ending: Ending): void {
    const { outcome, error, waitMs = 0 } = ending;
    if (outcome === Outcome.Extend) return subscriber.extend(subscriber.held.get(number)!, waitMs);
    const held = subscriber.take(number);
    if (outcome === Outcome.Consumed) this.finish(held, "consumed");
    else if (outcome === Outcome.Expired) this.expire(held);
    else if (!subscriber.acknowledges) this.finish(held, "dropped");
    else if (outcome === Outcome.Retry) this.fail(held, ending);
    else if (outcome === Outcome.Final) this.deadLetter(held, "final", error);
    else this.deadLetter(held, "unreadable", UNREADABLE);
  }

  /** Without an ending, it keeps what it has seen until it settles that. */
  private unsubscribe(subscriber: Subscriber, firstUnseen: number, ending?: Ending): void {
    subscriber.active = false;
    subscriber.lingering = true;
    for (const number of subscriber.numbersIn(0, Infinity)) {
      if (number >= firstUnseen) this.returnUnseen(subscriber.take(number));
      else if (ending) this.settle(subscriber, number, ending);
    }
  }

  private finish(
    { message }: HeldMessage,
    counter: "consumed" | "expired" | "dropped" | "deadLettered",
  ): void {
    this.context.counters[counter]++;
    this.stream.ackedAt = this.context.clock.now();
    this.whenConnected(() => message.ack());
  }

  /** This delivery reached no application, so it is no attempt. */
  private expire(held: HeldMessage): void {
    const attempts = attemptOf(held) - 1;
    if (attempts > 0) this.deadLetter(held, "expired", "", attempts);
    else this.finish(held, "expired");
  }

  private fail(held: HeldMessage, { error, waitMs }: Ending): void {
    const { message } = held;
    const { rule, hasDeadLetters } = this.stream;
    if (attemptOf(held) >= rule.maxDeliveries) return this.deadLetter(held, "attempts", error);
    // Only a delivery finds a message expired, so it must not wait past its TTL.
    const ttlMs = Math.max(0, expiryOf(message.headers) - wallClockMs() + 1);
    const delayMs = Math.min(waitMs ?? backoffAfter(attemptOf(held), rule), ttlMs);
    const retry = (): void => message.nak(delayMs || undefined);
    if (!error || !hasDeadLetters) return this.whenConnected(retry);
    this.whenConnected(() =>
      this.runTask(this.context.returns.recordError(message, error).finally(retry)),
    );
  }

  private returnUnseen({ message, returns }: HeldMessage): void {
    this.whenConnected(() =>
      this.runTask(this.context.returns.record(message, returns + 1).finally(() => message.nak())),
    );
  }

  /** The NATS client discards what it is given during a break. */
  private whenConnected(settle: () => void): void {
    if (this.context.publisher.connected) settle();
    else this.deferred.push(settle);
  }

  /** The original goes only once the copy is safe, or is known to have no room. */
  private deadLetter(
    held: HeldMessage,
    reason: Failure["reason"],
    error: string,
    deliveries = attemptOf(held),
  ): void {
    const { channel, rule, hasDeadLetters } = this.stream;
    const { message } = held;
    const otherwise = reason === "expired" ? "expired" : "dropped";
    if (!hasDeadLetters) return this.finish(held, otherwise);
    const at = new Date(wallClockMs());
    const move = async (): Promise<void> => {
      // An error that cannot be read is no reason to keep the message from its dead-letter channel.
      if (!error && message.redelivered)
        error = await this.context.returns.errorOf(message).catch(() => "");
      const failure = { channel, reason, error, deliveries, at };
      const isMoved = await this.context.sendDeadLetter(rule.deadLetter, message, failure);
      this.finish(held, isMoved ? "deadLettered" : otherwise);
    };
    this.runTask(move());
  }

  /** A settlement that fails is repeated by JetStream, which delivers the message again. */
  private runTask(work: Promise<unknown>): void {
    const task = work
      .catch((cause: unknown) => {
        const text = `A message of ${quote(this.stream.channel)} will come again: ${messageOf(cause)}`;
        this.context.warn(text);
      })
      .finally(() => this.tasks.delete(task));
    this.tasks.add(task);
  }
}
