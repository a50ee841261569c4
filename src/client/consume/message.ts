import type { Message } from "../../api/client";
import { HeadraceError } from "../../api/errors";
import type { Failure } from "../../api/jobs";
import { clockMs } from "../../util/clock";
import { boolean, milliseconds, object, parseOptions, string } from "../../util/checks";
import { Outcome } from "../../wire/schema";
import type { Arrival } from "../link/broker-clock";
import type { Registration } from "./registration";

const nackOptions = object({
  delayMs: milliseconds(0).optional(),
  final: boolean.optional(),
  reason: string.optional(),
}).refine(
  ({ final, delayMs }) => !final || delayMs === undefined,
  "a final nack has no next attempt to delay",
  "delayMs",
);
const extendOptions = object({ timeoutMs: milliseconds(1).optional() });

/** What the messages of one Deliver op share. */
export interface Delivery {
  readonly registration: Registration;
  readonly group: string | undefined;
  readonly deliveries: number;
  /** On the broker's clock. */
  readonly expiresAt: number;
  readonly arrival: Arrival;
  readonly failure: Failure | undefined;
}

/** Lets a method be wrapped by assignment, as tracing and test tools do. */
function replace(message: ReceivedMessage, method: string, value: unknown): void {
  Object.defineProperty(message, method, { value, writable: true, configurable: true });
}

export class ReceivedMessage implements Message<unknown> {
  declare readonly body: unknown;
  declare readonly channel: string;
  declare readonly group: string | undefined;
  declare readonly deliveries: number;
  declare readonly failure?: Failure;
  readonly #delivery: Delivery;
  /** Its delivery number while it awaits settling; else one of the two marks. */
  #number: number;

  static readonly NO_ACK = -1;
  static readonly #SETTLED = -2;

  constructor(body: unknown, delivery: Delivery, number: number) {
    this.body = body;
    this.channel = delivery.registration.channel;
    this.group = delivery.group;
    this.deliveries = delivery.deliveries;
    if (delivery.failure) this.failure = delivery.failure;
    this.#delivery = delivery;
    this.#number = number;
  }

  static deliveryOf(message: ReceivedMessage): Delivery {
    return message.#delivery;
  }

  static numberOf(message: ReceivedMessage): number {
    return message.#number;
  }

  /** Does nothing for a message that is settled, or needs no settling. */
  static settle(message: ReceivedMessage, outcome: Outcome, error = "", delayMs?: number): void {
    if (message.#number < 0) return;
    message.#delivery.registration.acknowledge(message.#number, outcome, delayMs, error);
    message.#number = ReceivedMessage.#SETTLED;
  }

  get ttlMs(): number {
    const { arrival, expiresAt } = this.#delivery;
    return Math.max(0, arrival.toLocal(expiresAt) - clockMs());
  }

  // Accessors, so that `({ ack }) => ack()` works and no message pays for what is not used.

  get ack(): () => void {
    return () => ReceivedMessage.settle(this, Outcome.Consumed);
  }

  set ack(replacement: () => void) {
    replace(this, "ack", replacement);
  }

  get nack(): Message["nack"] {
    return (options) => {
      this.#requireAck("nack");
      const { delayMs, final, reason } = parseOptions(nackOptions, options, "nack");
      if (final || reason)
        this.#delivery.registration.link.requireFeature("jobs", "a nack's `final` and `reason`");
      ReceivedMessage.settle(
        this,
        final ? Outcome.Final : Outcome.Retry,
        reason,
        delayMs && Math.ceil(delayMs),
      );
    };
  }

  set nack(replacement: Message["nack"]) {
    replace(this, "nack", replacement);
  }

  get extend(): Message["extend"] {
    return (timeoutMs) => {
      this.#requireAck("extend");
      parseOptions(extendOptions, { timeoutMs }, "extend");
      if (this.#number >= 0)
        this.#delivery.registration.extend(this.#number, Math.ceil(timeoutMs ?? 0));
    };
  }

  set extend(replacement: Message["extend"]) {
    replace(this, "extend", replacement);
  }

  #requireAck(method: string): void {
    if (this.#number !== ReceivedMessage.NO_ACK) return;
    throw new HeadraceError(
      "INVALID_OPTION",
      `${method}() needs a subscription with \`ack: true\`.`,
    );
  }
}
