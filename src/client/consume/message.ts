import { clockMs } from "../../util/clock";
import { HeadraceError } from "../../api/errors";
import { parseOptions } from "../../util/validation";
import { Outcome } from "../../wire/schema";
import type { Lease } from "./registration";
import { extendOptions, nackOptions } from "../options";
import type { Message } from "../../api/client";

/** What the messages of one Deliver op share. */
export interface Envelope {
  readonly lease: Lease;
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
  readonly #envelope: Envelope;
  /** Its delivery number while it awaits settling; else one of the two marks. */
  #number: number;

  static readonly NO_ACK = -1;
  static readonly #SETTLED = -2;

  constructor(body: unknown, envelope: Envelope, number: number) {
    this.body = body;
    this.channel = envelope.channel;
    this.group = envelope.group;
    this.deliveries = envelope.deliveries;
    this.#envelope = envelope;
    this.#number = number;
  }

  static envelopeOf(message: ReceivedMessage): Envelope {
    return message.#envelope;
  }

  static numberOf(message: ReceivedMessage): number {
    return message.#number;
  }

  get ttlMs(): number {
    return Math.max(0, this.#envelope.expiresAt - clockMs());
  }

  ack(): void {
    if (this.#number < 0) return;
    this.#envelope.lease.settle(this.#number, 1, Outcome.Consumed, 0);
    this.#number = ReceivedMessage.#SETTLED;
  }

  nack(options?: { delayMs?: number }): void {
    if (this.#number === ReceivedMessage.NO_ACK) throw needsAck("nack");
    const { delayMs } = parseOptions(nackOptions, options, "nack");
    if (this.#number < 0) return;
    this.#envelope.lease.settle(this.#number, 1, Outcome.Retry, Math.ceil(delayMs));
    this.#number = ReceivedMessage.#SETTLED;
  }

  extend(timeoutMs?: number): void {
    if (this.#number === ReceivedMessage.NO_ACK) throw needsAck("extend");
    parseOptions(extendOptions, { timeoutMs }, "extend");
    if (this.#number >= 0) this.#envelope.lease.extendNow(this.#number, Math.ceil(timeoutMs ?? 0));
  }
}
