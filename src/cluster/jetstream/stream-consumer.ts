import type { ConsumerMessages, JsMsg } from "@nats-io/jetstream";
import { Fifo } from "../../util/fifo";
import { messageOf } from "../../api/errors";
import { quote } from "../../util/names";
import { sleep, wallClockMs } from "../../util/timers";
import { OpKind, Outcome } from "../../wire/schema";
import * as ops from "../ops/forwarded-ops";
import type { Parcel } from "../ops/parcel";
import type { QueueContext } from "./context";
import { ACK_WAIT_MS, expiryOf, type QueueStream } from "./stream";
import { attemptOf, type HeldMessage, MAX_HELD_BYTES, type Subscriber } from "./subscriber";

const MAX_PULL = 256;
/** The shortest that the NATS client allows. */
const PULL_MS = 1000;
const RETRY_MS = 250;
/** What is left of the expected size after each smaller message. */
const SIZE_DECAY = 0.9;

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
      const { firstDelivery, count, outcome, waitMs = 0 } = ops.readSettle(op);
      for (const number of subscriber.numbersIn(firstDelivery, firstDelivery + count)) {
        this.settle(subscriber, number, outcome, waitMs);
      }
    } else if (op.kind === OpKind.Renew) {
      subscriber.renew();
      this.moveToBack(subscriber);
    } else if (op.kind === OpKind.Unsubscribe) {
      const { firstUnseen, linger } = ops.readUnsubscribe(op);
      this.unsubscribe(subscriber, firstUnseen, linger);
    }
    this.removeIfDone(subscriber);
    this.demandChanged();
  }

  /** Its client has gone. */
  remove(subscriber: Subscriber): void {
    this.unsubscribe(subscriber, Infinity, false);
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
        if (held.dueAt <= now) this.fail(subscriber.take(number), 0);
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
    if (expiryOf(held.message.headers) <= wallClockMs()) return this.finish(held, "expired");
    for (const subscriber of this.subscribers) {
      if (subscriber.roomFor(1) === 0) continue;
      // Its last attempt ended with a broker, which could not say so.
      if (subscriber.acknowledges && attemptOf(held) > this.stream.rule.maxDeliveries) {
        return this.deadLetter(held);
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

  private settle(subscriber: Subscriber, number: number, outcome: Outcome, ms: number): void {
    if (outcome === Outcome.Extend) return subscriber.extend(subscriber.held.get(number)!, ms);
    const held = subscriber.take(number);
    if (outcome === Outcome.Consumed) this.finish(held, "consumed");
    else if (outcome === Outcome.Expired) this.finish(held, "expired");
    else if (!subscriber.acknowledges) this.finish(held, "dropped");
    else if (outcome === Outcome.Retry) this.fail(held, ms);
    else this.deadLetter(held);
  }

  private unsubscribe(subscriber: Subscriber, firstUnseen: number, linger: boolean): void {
    subscriber.active = false;
    subscriber.lingering = true;
    for (const number of subscriber.numbersIn(0, Infinity)) {
      if (number >= firstUnseen) this.returnUnseen(subscriber.take(number));
      else if (!linger) this.settle(subscriber, number, Outcome.Retry, 0);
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

  private fail(held: HeldMessage, delayMs: number): void {
    if (attemptOf(held) >= this.stream.rule.maxDeliveries) this.deadLetter(held);
    else this.whenConnected(() => held.message.nak(delayMs || undefined));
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
  private deadLetter(held: HeldMessage): void {
    const { channel, rule } = this.stream;
    if (rule.deadLetter === "" || rule.deadLetter === channel) return this.finish(held, "dropped");
    this.runTask(
      this.context
        .sendDeadLetter(rule.deadLetter, held.message)
        .then((moved) => this.finish(held, moved ? "deadLettered" : "dropped")),
    );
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
