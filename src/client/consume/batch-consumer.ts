import type { BatchOptions } from "../../api/client";
import { errorTextOf, isCausedBy } from "../../util/error-text";
import { quote } from "../../util/names";
import { clearTimeout, setTimeout } from "../../util/timers";
import type { IncomingBatch, IncomingOp } from "../../wire/read-batch";
import { OpKind, Outcome } from "../../wire/schema";
import { Bursts } from "./bursts";
import { ConcurrentConsumer } from "./concurrent-consumer";
import type { ConsumerHost } from "./consumer";
import { type Delivery, ReceivedMessage } from "./message";
import type { Registration } from "./registration";

interface Batch {
  readonly messages: ReceivedMessage[];
  /** Those before this index are known to be settled, or their attempts to have ended. */
  firstOpen: number;
  /** One of those whose attempt has ended. */
  ended: ReceivedMessage | undefined;
}

/** Whether nothing is left for its handler to settle, and an attempt has ended under it. */
function isOutlived(batch: Batch): boolean {
  for (let message; (message = batch.messages[batch.firstOpen]); batch.firstOpen++) {
    if (ReceivedMessage.endingOf(message)) batch.ended = message;
    else if (ReceivedMessage.numberOf(message) >= 0) return false;
  }
  return batch.ended !== undefined;
}

/**
 * `subscribeBatch`. A batch gathers in the inbox, so until it is handed over its messages expire, are
 * revoked and go back like any that were fetched ahead.
 */
export class BatchConsumer extends ConcurrentConsumer<Batch> {
  private readonly bursts = new Bursts();
  private waitTimer: NodeJS.Timeout | undefined;
  /** The batches of async calls that count against `concurrency`. */
  private readonly open = new Set<Batch>();
  private hasEndedAttempts = false;

  constructor(
    host: ConsumerHost,
    name: string,
    options: BatchOptions & { max: number; waitMs: number },
    private readonly handler: (messages: ReceivedMessage[]) => unknown,
  ) {
    super(host, OpKind.Subscribe, name, options, options.max, options.waitMs);
  }

  override deliver(frame: IncomingBatch, op: IncomingOp): void {
    super.deliver(frame, op);
    // Under a limit, the rest may be waiting for these to finish.
    if (this.registration.isOnDemand) return;
    this.bursts.add(this.host.link.arrival, frame.bodies.sizeOf(op.first, op.first + op.count));
  }

  override attemptEnded(): void {
    this.hasEndedAttempts = true;
  }

  /** This follows every settlement and every end of an attempt, either of which may be a batch's last. */
  override nextCredit(touched: Registration): number | undefined {
    if (this.hasEndedAttempts) {
      for (const batch of this.open) {
        if (!isOutlived(batch)) continue;
        this.open.delete(batch);
        this.outlive(batch.ended!);
      }
      this.hasEndedAttempts = this.open.size > 0;
    }
    return super.nextCredit(touched);
  }

  override restore(): void {
    super.restore();
    if (this.hasBuffered) this.wakeSoon();
  }

  override abort(): void {
    this.open.clear();
    super.abort();
  }

  protected override get isGathering(): boolean {
    return this.demand > 0 && this.registration.buffered < this.batchSize;
  }

  protected override ended(): void {
    clearTimeout(this.waitTimer);
  }

  protected override takeWork(): Batch | undefined {
    const first = this.waitsForMore() ? undefined : this.take();
    if (!first) return undefined;
    const { inbox, clock, batchSize } = this;
    const { registration } = ReceivedMessage.deliveryOf(first) as Delivery<Registration>;
    // Growing the array would make a batch cost more than its messages do singly.
    const messages = new Array<ReceivedMessage>(Math.min(batchSize, 1 + registration.buffered));
    messages[0] = first;
    let count = 1;
    for (let next; count < messages.length && (next = inbox.take(clock, false));)
      messages[count++] = next;
    messages.length = count;
    registration.timeTogether(messages);
    return { messages, firstOpen: 0, ended: undefined };
  }

  protected override sizeOf({ messages }: Batch): number {
    return messages.length;
  }

  protected override call({ messages }: Batch): unknown {
    const { handler } = this;
    // The handler may change its array.
    return handler(messages.slice());
  }

  protected override succeeded({ messages }: Batch): void {
    if (!this.acknowledges) return;
    for (const message of messages) ReceivedMessage.settleByReturning(message);
  }

  protected override failed({ messages }: Batch, cause: unknown): void {
    const wasSignalled = messages.some((message) => {
      const ending = ReceivedMessage.endingOf(message);
      return ending && isCausedBy(cause, ending);
    });
    const left = wasSignalled ? messages.filter((one) => !ReceivedMessage.endingOf(one)) : messages;
    // It has stopped as a signal asked, and that fails no other message.
    if (wasSignalled && left.every((message) => ReceivedMessage.numberOf(message) < 0)) return;
    const error = errorTextOf(cause);
    for (const message of left) ReceivedMessage.settle(message, Outcome.Retry, error);
    const text = `The handler for ${quote(this.name)} threw: ${error} (a batch of ${messages.length})`;
    // Bodies may hold secrets, so they are kept out of the text, which goes to logs by default.
    const bodies = messages.map(({ body }) => body);
    this.host.warn(Object.assign(new Error(text, { cause }), { channel: this.name, bodies }));
  }

  protected override keepOpen(batch: Batch): void {
    this.open.add(batch);
    for (const message of batch.messages)
      ReceivedMessage.deliveryOf(message).registration.keepOpen(message);
  }

  protected override forget(batch: Batch): void {
    this.open.delete(batch);
    if (batch.ended) this.outlived?.remove(batch.ended);
    if (this.acknowledges) return;
    for (const message of batch.messages)
      ReceivedMessage.deliveryOf(message).registration.forget(message);
  }

  /** If so, it is woken when the wait is over. */
  private waitsForMore(): boolean {
    const { head } = this.inbox;
    if (!head || this.registration.buffered >= this.batchSize) return false;
    // Nothing more is fetched until an earlier link's messages are gone.
    if (this.holdsEarlierMessages) return false;
    const dueAt = Math.max(head.delivery.arrival.at + this.waitMs, this.bursts.endsAt);
    const leftMs = dueAt - this.clock.exact();
    if (leftMs <= 0) return false;
    // One that was set for an earlier batch is due sooner, and leads here again.
    this.waitTimer ??= setTimeout(this.onWaited, Math.ceil(leftMs)).unref();
    return true;
  }

  private readonly onWaited = (): void => {
    this.waitTimer = undefined;
    if (this.hasBuffered) this.wakeSoon();
  };
}
