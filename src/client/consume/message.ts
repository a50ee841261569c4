import type { Message } from "../../api/client";
import { HeadraceError } from "../../api/errors";
import { clockMs } from "../../util/clock";
import { milliseconds, optionsObject, parseOptions } from "../../util/validation";
import { Outcome } from "../../wire/schema";
import type { Registration } from "./registration";

const nackOptions = optionsObject({ delayMs: milliseconds(0).default(0) });
const extendOptions = optionsObject({ timeoutMs: milliseconds(1).optional() });

/** What the messages of one Deliver op share. */
export interface Delivery {
  readonly registration: Registration;
  readonly channel: string;
  readonly group: string | undefined;
  readonly deliveries: number;
  /** On the clock of `clockMs()`. */
  readonly expiresAt: number;
}

function needsAck(method: string): HeadraceError {
  return new HeadraceError(
    "INVALID_OPTION",
    `${method}() needs a subscription with \`ack: true\`.`,
  );
}

export class ReceivedMessage implements Message<unknown> {
  declare readonly body: unknown;
  declare readonly channel: string;
  declare readonly group: string | undefined;
  declare readonly deliveries: number;
  readonly #delivery: Delivery;
  /** Its delivery number while it awaits settling; else one of the two marks. */
  #number: number;

  static readonly NO_ACK = -1;
  static readonly #SETTLED = -2;

  constructor(body: unknown, delivery: Delivery, number: number) {
    this.body = body;
    this.channel = delivery.channel;
    this.group = delivery.group;
    this.deliveries = delivery.deliveries;
    this.#delivery = delivery;
    this.#number = number;
  }

  static deliveryOf(message: ReceivedMessage): Delivery {
    return message.#delivery;
  }

  static numberOf(message: ReceivedMessage): number {
    return message.#number;
  }

  get ttlMs(): number {
    return Math.max(0, this.#delivery.expiresAt - clockMs());
  }

  ack(): void {
    if (this.#number < 0) return;
    this.#delivery.registration.settle(this.#number, 1, Outcome.Consumed, 0);
    this.#number = ReceivedMessage.#SETTLED;
  }

  nack(options?: { delayMs?: number }): void {
    if (this.#number === ReceivedMessage.NO_ACK) throw needsAck("nack");
    const { delayMs } = parseOptions(nackOptions, options, "nack");
    if (this.#number < 0) return;
    this.#delivery.registration.settle(this.#number, 1, Outcome.Retry, Math.ceil(delayMs));
    this.#number = ReceivedMessage.#SETTLED;
  }

  extend(timeoutMs?: number): void {
    if (this.#number === ReceivedMessage.NO_ACK) throw needsAck("extend");
    parseOptions(extendOptions, { timeoutMs }, "extend");
    if (this.#number >= 0)
      this.#delivery.registration.extendNow(this.#number, Math.ceil(timeoutMs ?? 0));
  }
}
