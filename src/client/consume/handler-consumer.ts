import type { HandlerOptions } from "../../api/client";
import { errorTextOf, isCausedBy } from "../../util/error-text";
import { quote } from "../../util/names";
import type { SubscribeKind } from "../../wire/ops";
import { Outcome } from "../../wire/schema";
import { ConcurrentConsumer } from "./concurrent-consumer";
import type { ConsumerHost } from "./consumer";
import { ReceivedMessage } from "./message";

/** Makes a call for each message. */
export abstract class MessageConsumer extends ConcurrentConsumer<ReceivedMessage> {
  override attemptEnded(message: ReceivedMessage): void {
    this.outlive(message);
  }

  protected override takeWork(): ReceivedMessage | undefined {
    return this.take();
  }

  protected override sizeOf(): number {
    return 1;
  }

  protected override keepOpen(message: ReceivedMessage): void {
    ReceivedMessage.deliveryOf(message).registration.keepOpen(message);
  }

  protected override forget(message: ReceivedMessage): void {
    if (!this.acknowledges) ReceivedMessage.deliveryOf(message).registration.forget(message);
    this.outlived?.remove(message);
  }
}

/** `subscribe` with a handler, which acknowledges by returning and refuses by throwing. */
export class HandlerConsumer extends MessageConsumer {
  constructor(
    host: ConsumerHost,
    kind: SubscribeKind,
    name: string,
    options: HandlerOptions,
    private readonly handler: (message: ReceivedMessage) => unknown,
  ) {
    super(host, kind, name, options);
  }

  protected override call(message: ReceivedMessage): unknown {
    const { handler } = this;
    return handler(message);
  }

  protected override succeeded(message: ReceivedMessage): void {
    ReceivedMessage.settleByReturning(message);
  }

  protected override failed(message: ReceivedMessage, cause: unknown): void {
    const ending = ReceivedMessage.endingOf(message);
    // It has stopped as its signal asked.
    if (ending && isCausedBy(cause, ending)) return;
    const error = errorTextOf(cause);
    ReceivedMessage.settle(message, Outcome.Retry, error);
    const { channel, group, deliveries, body } = message;
    const sentTo = group === undefined ? "" : `, sent to group ${quote(group)}`;
    const text = `The handler for ${quote(channel)} threw: ${error} (attempt ${deliveries}${sentTo})`;
    // The body may hold secrets, so it is kept out of the text, which goes to logs by default.
    this.host.warn(Object.assign(new Error(text, { cause }), { channel, group, deliveries, body }));
  }
}
