import { setTimeout as sleep } from "node:timers/promises";
import type { ConsumerMessages, JsMsg } from "@nats-io/jetstream";
import { Fifo } from "../../util/fifo";
import { clockMs } from "../../util/clock";
import { messageOf } from "../../api/errors";
import { quote } from "../../util/names";
import { LeaveMode, OpKind, Outcome } from "../../wire/schema";
import type { Parcel } from "../parcel";
import type { QueueContext } from "./queues";
import { ACK_WAIT_MS, expiryOf, type QueueStream } from "./stream";
import { attemptOf, type Loan, MAX_HELD_BYTES, type Worker } from "./worker";

const MAX_PULL = 256;
/** The shortest that the NATS client allows. */
const PULL_MS = 1000;
const RETRY_MS = 250;
/** What is left of the expected size after each smaller message. */
const SIZE_FADE = 0.9;

/** Pulls one cluster channel's messages for this broker's subscribers, and settles them. */
export class Dealer {
  /** In the order of their turns. */
  private readonly workers = new Set<Worker>();
  /** Pulled, and waiting behind a message whose history is being read. */
  private readonly arrived = new Fifo<{ loan: Loan; ready: boolean }>();
  /** Settlements that are still being written. */
  private readonly chores = new Set<Promise<unknown>>();
  /** Settlements that wait for NATS to come back. There is at most one for each message lent. */
  private readonly owed: (() => void)[] = [];
  /** The largest size lately. A pull is for a count, and NATS cuts off whoever asks too much. */
  private expectedBytes: number;
  private pull: ConsumerMessages | undefined;
  private isPulling = false;
  private unreportedMs = 0;

  constructor(
    private readonly stream: QueueStream,
    private readonly context: QueueContext,
  ) {
    this.expectedBytes = context.courier.maxPayload;
  }

  get isIdle(): boolean {
    return this.workers.size + this.chores.size + this.owed.length === 0 && !this.isPulling;
  }

  has(worker: Worker): boolean {
    return this.workers.has(worker);
  }

  add(worker: Worker): void {
    this.workers.add(worker);
    this.demandChanged();
  }

  /** Applies a Credit, Settle, Renew or Unsubscribe. */
  apply(worker: Worker, op: Parcel): void {
    if (op.kind === OpKind.Credit) {
      worker.credit = op.number;
    } else if (op.kind === OpKind.Settle) {
      for (const number of worker.numbersIn(op.number, op.number + op.amount)) {
        this.settle(worker, number, op.mode, op.ms);
      }
    } else if (op.kind === OpKind.Renew) {
      worker.renew();
      this.toBack(worker);
    } else if (op.kind === OpKind.Unsubscribe) {
      this.leave(worker, op.number, op.mode === (LeaveMode.Linger as number));
    }
    if (worker.lingering && worker.held.size === 0) this.workers.delete(worker);
    this.demandChanged();
  }

  /** Its client has gone. */
  remove(worker: Worker): void {
    this.leave(worker, Infinity, false);
    this.workers.delete(worker);
  }

  /** The stream has been purged, so the subscribers' buffers are void. */
  purged(): void {
    for (const worker of this.workers) {
      for (const number of worker.numbersIn(0, Infinity)) worker.take(number).message.ack();
      worker.notify(OpKind.Purged);
    }
  }

  reconnected(): void {
    for (const settle of this.owed.splice(0)) settle();
    for (const worker of this.workers) {
      for (const { message } of worker.held.values()) message.working();
    }
  }

  tick(elapsedMs: number): void {
    const now = clockMs();
    const reports = (this.unreportedMs += elapsedMs) >= ACK_WAIT_MS / 3;
    if (reports) this.unreportedMs = 0;
    for (const worker of this.workers) {
      for (const [number, loan] of worker.held) {
        if (loan.dueAt <= now) this.fail(worker.take(number), 0);
        else if (reports) loan.message.working();
      }
      if (worker.lingering && worker.held.size === 0) this.workers.delete(worker);
      if (!worker.active || worker.endsAt > now) continue;
      worker.active = false;
      worker.notify(OpKind.Lapsed);
    }
    this.demandChanged();
  }

  /** Lets JetStream have back all that is held here, since the subscribers may yet finish none of it. */
  async close(): Promise<void> {
    for (const worker of this.workers) {
      for (const number of worker.numbersIn(0, Infinity)) worker.take(number).message.nak();
    }
    this.workers.clear();
    this.pull?.stop();
    await Promise.allSettled(this.chores);
  }

  private demand(): number {
    const most = Math.min(MAX_PULL, Math.ceil(MAX_HELD_BYTES / this.expectedBytes));
    let room = 0;
    for (const worker of this.workers) {
      if ((room += worker.roomFor(this.expectedBytes)) >= most) break;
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
        // NATS is away, or the stream is changing leader; the bridge reports the first.
        this.stream.reopen();
        await sleep(RETRY_MS);
      }
    }
    this.isPulling = false;
  }

  private arrive(message: JsMsg): void {
    this.expectedBytes = Math.max(1, message.data.length, this.expectedBytes * SIZE_FADE);
    const entry = { loan: { message, returns: 0, dueAt: Infinity }, ready: !message.redelivered };
    this.arrived.push(entry);
    if (entry.ready) return this.dealArrived();
    const looked = (returns: number): void => {
      entry.loan.returns = Math.min(returns, message.info.deliveryCount - 1);
      entry.ready = true;
      this.dealArrived();
      this.demandChanged();
    };
    // If its history cannot be read, the message gets the benefit of the doubt.
    this.chore(this.context.returns.of(message).then(looked, () => looked(Infinity)));
  }

  private dealArrived(): void {
    while (this.arrived.at(0)?.ready) this.deal(this.arrived.shift()!.loan);
  }

  private deal(loan: Loan): void {
    if (expiryOf(loan.message.headers) <= Date.now()) return this.finish(loan, "expired");
    for (const worker of this.workers) {
      if (worker.roomFor(1) === 0) continue;
      // Its last attempt ended with a broker, which could not say so.
      if (worker.acknowledges && attemptOf(loan) > this.stream.rule.maxDeliveries) {
        return this.deadLetter(loan);
      }
      worker.deliver(loan);
      return this.toBack(worker);
    }
    this.giveBack(loan);
  }

  private toBack(worker: Worker): void {
    if (this.workers.delete(worker)) this.workers.add(worker);
  }

  private settle(worker: Worker, number: number, outcome: Outcome, ms: number): void {
    if (outcome === Outcome.Extend) return worker.extend(worker.held.get(number)!, ms);
    const loan = worker.take(number);
    if (outcome === Outcome.Consumed) this.finish(loan, "consumed");
    else if (outcome === Outcome.Expired) this.finish(loan, "expired");
    else if (!worker.acknowledges) this.finish(loan, "dropped");
    else if (outcome === Outcome.Retry) this.fail(loan, ms);
    else this.deadLetter(loan);
  }

  private leave(worker: Worker, unseen: number, linger: boolean): void {
    worker.active = false;
    worker.lingering = true;
    for (const number of worker.numbersIn(0, Infinity)) {
      if (number >= unseen) this.giveBack(worker.take(number));
      else if (!linger) this.settle(worker, number, Outcome.Retry, 0);
    }
  }

  private finish(
    { message }: Loan,
    fate: "consumed" | "expired" | "dropped" | "deadLettered",
  ): void {
    this.context.counters[fate]++;
    this.whenConnected(() => message.ack());
  }

  private fail(loan: Loan, delayMs: number): void {
    if (attemptOf(loan) >= this.stream.rule.maxDeliveries) this.deadLetter(loan);
    else this.whenConnected(() => loan.message.nak(delayMs || undefined));
  }

  private giveBack({ message, returns }: Loan): void {
    this.whenConnected(() =>
      this.chore(this.context.returns.record(message, returns + 1).finally(() => message.nak())),
    );
  }

  /** The NATS client discards what it is given during a break. */
  private whenConnected(settle: () => void): void {
    if (this.context.courier.connected) settle();
    else this.owed.push(settle);
  }

  /** The original goes only once the copy is safe, or is known to have no room. */
  private deadLetter(loan: Loan): void {
    const { channel, rule } = this.stream;
    if (rule.deadLetter === "" || rule.deadLetter === channel) return this.finish(loan, "dropped");
    this.chore(
      this.context
        .sendDeadLetter(rule.deadLetter, loan.message)
        .then((moved) => this.finish(loan, moved ? "deadLettered" : "dropped")),
    );
  }

  /** A settlement that fails is repeated by JetStream, which delivers the message again. */
  private chore(work: Promise<unknown>): void {
    const chore = work
      .catch((cause: unknown) => {
        const text = `A message of ${quote(this.stream.channel)} will come again: ${messageOf(cause)}`;
        this.context.warn(text);
      })
      .finally(() => this.chores.delete(chore));
    this.chores.add(chore);
  }
}
