import { Readable } from "node:stream";
import type { RequestContext, Responder, RespondOptions } from "../../api/client";
import { encodeCallBody } from "../../wire/call-body";
import type { EncodedBody } from "../../wire/encoded-body";
import * as ops from "../../wire/ops";
import type { IncomingOp } from "../../wire/read-batch";
import { OpKind, ReplyMode } from "../../wire/schema";
import { isThenable } from "../consume/concurrent-consumer";
import type { ConsumerHost } from "../consume/consumer";
import { MessageConsumer } from "../consume/handler-consumer";
import { type Delivery, ReceivedMessage } from "../consume/message";
import { Operation } from "../link/operation";
import { tooLarge } from "../link/outbox";
import { describeThrown } from "./remote-error";

/** The responder's side of one call. */
class RunningRequest implements RequestContext {
  /** How many more parts the caller has room for. */
  #credit = 1;
  #cancelled = false;
  #controller: AbortController | undefined;
  #onChange: (() => void) | undefined;

  /** Made on first use, since most responders never look. */
  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    if (this.#cancelled) this.#controller.abort();
    return this.#controller.signal;
  }

  get cancelled(): boolean {
    return this.#cancelled;
  }

  grant(parts: number): void {
    this.#credit += parts;
    this.#onChange?.();
  }

  cancel(): void {
    this.#cancelled = true;
    this.#onChange?.();
    this.#controller?.abort();
  }

  /** The outcome of `work`, or undefined as soon as the call is cancelled. */
  unlessCancelled<Value>(work: PromiseLike<Value> | Value): Promise<Value | undefined> {
    return new Promise((resolve, reject) => {
      this.#onChange = () => this.#cancelled && resolve(undefined);
      this.#onChange();
      Promise.resolve(work).then(resolve, reject);
    });
  }

  /** Uses up one part, and waits until the next is wanted or the call is over. */
  async spend(): Promise<void> {
    this.#credit--;
    while (this.#credit <= 0 && !this.#cancelled) {
      await new Promise<void>((resolve) => (this.#onChange = resolve));
    }
  }
}

function isAsyncIterable(value: unknown): value is AsyncIterable<unknown> {
  return typeof value === "object" && value !== null && Symbol.asyncIterator in value;
}

/** Tells a source that no more of it is wanted. */
async function abandon(
  source: AsyncIterable<unknown>,
  iterator: AsyncIterator<unknown>,
): Promise<void> {
  if (source instanceof Readable) source.destroy();
  await iterator.return?.();
}

/** `respond`. It fetches nothing ahead, so that a request goes to a responder with room. */
export class ResponderConsumer extends MessageConsumer {
  /** Each request has a delivery of its own. */
  private readonly jobs = new WeakMap<Delivery, RunningRequest>();
  /** The current registration's running jobs, by delivery number. */
  private active = new Map<number, RunningRequest>();

  constructor(
    host: ConsumerHost,
    name: string,
    options: RespondOptions,
    private readonly responder: Responder<unknown, unknown>,
  ) {
    super(host, OpKind.Respond, name, { ...options, prefetch: 0 });
  }

  override handleCallControl(op: IncomingOp): void {
    const { delivery, cancelled, parts } = ops.readCallControl(op);
    let job = this.active.get(delivery);
    if (!job) {
      const waiting = this.inbox.find(this.registration, delivery)?.delivery;
      if (!waiting) return;
      job = this.jobs.get(waiting) ?? new RunningRequest();
      this.jobs.set(waiting, job);
    }
    if (cancelled) job.cancel();
    else job.grant(parts);
  }

  override restore(): void {
    this.cancelActive();
    super.restore();
  }

  override abort(): void {
    super.abort();
    this.cancelActive();
  }

  private cancelActive(): void {
    const { active } = this;
    this.active = new Map();
    for (const job of active.values()) job.cancel();
  }

  protected override call(request: ReceivedMessage): unknown {
    const job = this.jobs.get(ReceivedMessage.deliveryOf(request)) ?? new RunningRequest();
    if (job.cancelled) return this.reply(request, ReplyMode.End);
    this.active.set(ReceivedMessage.numberOf(request), job);
    const { responder } = this;
    const result = responder(request.body, job);
    return isThenable(result)
      ? Promise.resolve(result).then((value) => this.answer(request, job, value))
      : this.answer(request, job, result);
  }

  protected override succeeded(request: ReceivedMessage): void {
    if (ReceivedMessage.deliveryOf(request).registration !== this.registration) return;
    this.active.delete(ReceivedMessage.numberOf(request));
  }

  protected override failed(request: ReceivedMessage, thrown: unknown): void {
    const { outbox, link } = this.host;
    const { text, ...fields } = describeThrown(thrown, link.limits.maxMessageBytes);
    const { id } = ReceivedMessage.deliveryOf(request).registration;
    const delivery = ReceivedMessage.numberOf(request);
    outbox.add(new Operation(ops.errorReply({ subscriptionId: id, delivery, ...fields })));
    outbox.addMessage(text, 0);
    this.succeeded(request);
  }

  private answer(
    request: ReceivedMessage,
    job: RunningRequest,
    result: unknown,
  ): Promise<void> | void {
    if (isAsyncIterable(result)) return this.stream(request, job, result);
    this.reply(request, ReplyMode.Last, encodeCallBody(result));
  }

  private async stream(
    request: ReceivedMessage,
    job: RunningRequest,
    parts: AsyncIterable<unknown>,
  ): Promise<void> {
    const iterator = parts[Symbol.asyncIterator]();
    while (!job.cancelled) {
      const step = await job.unlessCancelled(iterator.next());
      if (!step) {
        // A generator's `return` waits for its `next`, which a quiet source may never end.
        abandon(parts, iterator).catch(() => {});
        return this.reply(request, ReplyMode.End);
      }
      if (step.done) return this.reply(request, ReplyMode.End);
      try {
        this.reply(request, ReplyMode.Part, encodeCallBody(step.value));
      } catch (error) {
        await abandon(parts, iterator).catch(() => {});
        throw error;
      }
      await job.spend();
    }
    await abandon(parts, iterator);
    this.reply(request, ReplyMode.End);
  }

  private reply(request: ReceivedMessage, replyMode: ReplyMode, body?: EncodedBody): void {
    const { outbox, link } = this.host;
    const { maxMessageBytes } = link.limits;
    if (body && body.bytes.length > maxMessageBytes) {
      throw tooLarge(body.bytes.length, maxMessageBytes);
    }
    const { id } = ReceivedMessage.deliveryOf(request).registration;
    const delivery = ReceivedMessage.numberOf(request);
    outbox.add(new Operation(ops.reply({ subscriptionId: id, delivery, replyMode })));
    if (body) outbox.addMessage(body.bytes, body.flags);
  }
}
