import { messageOf } from "../../api/errors";
import type { Failure } from "../../api/jobs";
import { quote } from "../../util/names";
import { sleep, wallClockMs } from "../../util/timers";
import { Acknowledger } from "./acknowledger";
import { backoffAfter } from "./backoff";
import type { QueueContext } from "./context";
import type { Delivery } from "./delivery";
import { attemptOf, type HeldMessage, hold } from "./held-message";
import type { Standing } from "./history";
import { ACK_WAIT_MS, type QueueStream } from "./stream";

const RETRY_MS = 250;
/** Of a record that JetStream fails to take while NATS is reachable. */
const RECORD_TRIES = 20;

/** Why an attempt failed. Without a `waitMs`, the next has the rule's backoff. */
export interface AttemptFailure {
  error: string;
  waitMs?: number | undefined;
  /** The worker died or hung, and the message may be why. */
  isSuspect?: boolean;
}

/** Keeps one channel's pulled messages from other brokers, and then finishes or returns each. */
export class Settler {
  readonly acknowledger: Acknowledger;
  /** By their place in the stream. */
  private readonly held = new Map<number, HeldMessage>();
  /** Settlements that are still being written. */
  private readonly tasks = new Set<Promise<unknown>>();
  private sinceProgressMs = 0;
  private isClosed = false;

  constructor(
    private readonly stream: QueueStream,
    private readonly context: QueueContext,
  ) {
    this.acknowledger = new Acknowledger(stream, context);
  }

  get isIdle(): boolean {
    return this.tasks.size === 0 && this.acknowledger.isIdle;
  }

  /** Gives nothing if the message is here already: JetStream repeats it after a long break. */
  hold(delivery: Delivery): HeldMessage | undefined {
    const { receipt } = delivery;
    const earlier = this.held.get(receipt.sequence);
    if (earlier?.receipt.storedAt === receipt.storedAt) {
      if (receipt.count <= earlier.receipt.count) return undefined;
      earlier.returns += receipt.count - earlier.receipt.count;
      earlier.receipt = receipt;
      return undefined;
    }
    const held = hold(delivery);
    this.held.set(receipt.sequence, held);
    return held;
  }

  /** If that fails, no earlier delivery counts as an attempt. */
  readHistory(held: HeldMessage, then: () => void): void {
    const unread = { returns: held.receipt.count - 1, standing: "unknown" } as const;
    const read = async (): Promise<void> => {
      const history = await this.context.histories
        .of(this.stream.name, held.receipt)
        .catch(() => unread);
      held.returns += held.recordedReturns = history.returns;
      held.standing = history.standing;
      then();
    };
    void this.runTask(held, read());
  }

  /** Only this record lets another broker end a message whose broker has died. */
  beginLastAttempt(held: HeldMessage): void {
    const history = { returns: held.returns, standing: "last" } as const;
    // Without it, the message may get one attempt more.
    this.context.histories.record(this.stream.name, held.receipt, history).catch(() => {});
  }

  tick(elapsedMs: number): void {
    this.acknowledger.tick();
    if ((this.sinceProgressMs += elapsedMs) >= ACK_WAIT_MS / 3) this.reportProgress();
  }

  reportProgress(): void {
    this.sinceProgressMs = 0;
    for (const { receipt } of this.held.values()) this.acknowledger.progress(receipt);
  }

  async close(): Promise<void> {
    this.isClosed = true;
    while (this.tasks.size > 0) await Promise.all(this.tasks);
    await this.acknowledger.close();
  }

  finish(held: HeldMessage, counter?: "consumed" | "expired" | "dropped" | "deadLettered"): void {
    if (counter) this.context.counters[counter]++;
    this.release(held);
    this.acknowledger.ack(held.receipt);
  }

  /** This delivery reached no application, so it is no attempt. */
  expire(held: HeldMessage): void {
    const attempts = attemptOf(held) - 1;
    if (attempts > 0) this.deadLetter(held, "expired", "", attempts);
    else this.finish(held, "expired");
  }

  fail(held: HeldMessage, failure: AttemptFailure): void {
    if (attemptOf(held) < this.stream.rule.maxDeliveries) this.retry(held, failure);
    else this.deadLetter(held, "attempts", failure.error);
  }

  retry(held: HeldMessage, { error, waitMs, isSuspect }: AttemptFailure): void {
    const { name, rule, hasDeadLetters } = this.stream;
    const attempt = attemptOf(held);
    // Only a delivery finds a message expired, so it must not wait past its TTL.
    const ttlMs = Math.max(0, held.expiry - wallClockMs() + 1);
    const delayMs = Math.min(waitMs ?? backoffAfter(attempt, rule), ttlMs);
    this.stream.noteDelay(held.receipt.sequence, delayMs);
    const writes = [];
    if (error && hasDeadLetters) {
      const { histories } = this.context;
      writes.push(this.persist(() => histories.recordError(name, held.receipt, error)));
    }
    // The standing matters only to a last attempt.
    const clears = !isSuspect && attempt + 1 >= rule.maxDeliveries;
    if (clears || held.returns !== held.recordedReturns)
      writes.push(this.record(held, 0, isSuspect ? "unknown" : "cleared"));
    if (writes.length === 0) return this.nak(held, delayMs);
    const written = Promise.all(writes).finally(() => this.nak(held, delayMs));
    void this.runTask(held, written);
  }

  /** Gives it back at the cost of no attempt. */
  returnUnseen(held: HeldMessage): Promise<unknown> {
    const recorded = this.record(held, 1, held.standing!).finally(() => this.nak(held));
    return this.runTask(held, recorded);
  }

  nak(held: HeldMessage, delayMs?: number): void {
    this.release(held);
    this.acknowledger.nak(held.receipt, delayMs);
  }

  /** The original goes only once the copy is safe, or is known to have no room. */
  deadLetter(
    held: HeldMessage,
    reason: Failure["reason"],
    error: string,
    attempts = attemptOf(held),
  ): void {
    const { name, channel, rule, hasDeadLetters } = this.stream;
    const otherwise = reason === "expired" ? "expired" : "dropped";
    if (!hasDeadLetters) return this.finish(held, otherwise);
    const at = new Date(wallClockMs());
    const deliveries = Math.min(attempts, rule.maxDeliveries);
    const move = async (): Promise<void> => {
      // An error that cannot be read is no reason to keep the message from its dead-letter channel.
      if (!error && held.receipt.count > 1)
        error = await this.context.histories.errorOf(name, held.receipt).catch(() => "");
      const failure = { channel, reason, error, deliveries, at };
      await this.untilConnected();
      const isMoved = await this.context.sendDeadLetter(rule.deadLetter, held, failure);
      this.finish(held, isMoved ? "deadLettered" : otherwise);
    };
    void this.runTask(held, move());
  }

  private release(held: HeldMessage): void {
    const { sequence } = held.receipt;
    if (this.held.get(sequence) === held) this.held.delete(sequence);
  }

  private record(held: HeldMessage, moreReturns: number, standing: Standing): Promise<void> {
    return this.persist(() => {
      const history = { returns: held.returns + moreReturns, standing };
      return this.context.histories.record(this.stream.name, held.receipt, history);
    });
  }

  /** Outlasts a break, or a change of JetStream's leader. */
  private async persist(write: () => Promise<void>): Promise<void> {
    for (let tries = 1; ; tries++) {
      await this.untilConnected();
      try {
        return await write();
      } catch (error) {
        if (tries === RECORD_TRIES || this.isClosed) throw error;
        await sleep(RETRY_MS);
      }
    }
  }

  private async untilConnected(): Promise<void> {
    while (!this.context.publisher.connected && !this.isClosed) await sleep(RETRY_MS);
  }

  /** A settlement that fails is repeated by JetStream, which delivers the message again. */
  private runTask(held: HeldMessage, work: Promise<unknown>): Promise<unknown> {
    const task = work
      .catch((cause: unknown) => {
        this.release(held);
        const text = `A message of ${quote(this.stream.channel)} will come again: ${messageOf(cause)}`;
        this.context.warn(text);
      })
      .finally(() => this.tasks.delete(task));
    this.tasks.add(task);
    return task;
  }
}
