import type { Message } from "../../api/client";
import { HeadraceError } from "../../api/errors";
import type { Failure } from "../../api/jobs";
import {
  boolean,
  delay,
  milliseconds,
  object,
  parseOptions,
  string,
  wholeDelay,
} from "../../util/checks";
import { clockMs } from "../../util/clock";
import { quote } from "../../util/names";
import { Outcome } from "../../wire/schema";
import type { PackedKeys } from "../../wire/packed-keys";
import type { Arrival } from "../link/broker-clock";
import type { Link } from "../link/link";
import type { PendingAborts } from "./pending-aborts";

const nackOptions = object({
  delayMs: delay.optional(),
  final: boolean.optional(),
  reason: string.optional(),
}).refine(
  ({ final, delayMs }) => !final || delayMs === undefined,
  "a final nack has no next attempt to delay",
  "delayMs",
);
const deferArguments = object({ delayMs: delay });
const extendArguments = object({ timeoutMs: milliseconds(1).optional() });

/** What a message needs of the registration that it came on. */
export interface MessageSource {
  readonly id: number;
  readonly channel: string;
  readonly link: Link;
  readonly warn: (warning: Error) => void;
  acknowledge(message: ReceivedMessage, outcome: Outcome, delayMs?: number, error?: string): void;
  extend(message: ReceivedMessage, timeoutMs: number): void;
  keepOpen(message: ReceivedMessage): void;
  forget(message: ReceivedMessage): void;
}

/** What the messages of one Deliver op share. */
export interface Delivery<Source = MessageSource> {
  readonly registration: Source;
  readonly group: string | undefined;
  readonly lane: string | undefined;
  readonly priority: number;
  readonly key: string | PackedKeys | undefined;
  readonly deliveries: number;
  /** On the broker's clock. */
  readonly expiresAt: number;
  /** NaN from a cluster channel or an older broker. */
  readonly sentAt: number;
  readonly arrival: Arrival;
  readonly failure: Failure | undefined;
  /** With several keys, each message has a copy that says which it is. */
  readonly number?: number;
}

/** Whether the broker that holds its messages takes `Defer`, `TimedOut` and `Unseen` for them. */
export const hasJobControl = ({ sentAt }: Delivery): boolean => !Number.isNaN(sentAt);

/** Made when a message's signal is first used, or its attempt ends. */
interface Ending {
  controller?: AbortController;
  reason?: HeadraceError;
}

/** Lets a member be replaced by assignment, as tracing and test tools do. */
function replace(message: ReceivedMessage, member: string, value: unknown): void {
  Object.defineProperty(message, member, { value, writable: true, configurable: true });
}

export class ReceivedMessage implements Message<unknown> {
  declare readonly body: unknown;
  declare readonly channel: string;
  declare readonly group: string | undefined;
  declare readonly deliveries: number;
  declare readonly failure?: Failure;
  readonly #delivery: Delivery;
  /** Its delivery number while it awaits settling; else one of the marks. */
  #number: number;
  /** Its index among its registration's open attempts, or -1. */
  #index = -1;
  #ending: Ending | undefined;

  static readonly NO_ACK = -1;
  static readonly #SETTLED = -2;
  /** Its handler's return has acknowledged it. */
  static readonly #RETURNED = -3;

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
    message.#delivery.registration.acknowledge(message, outcome, delayMs, error);
    message.#number = ReceivedMessage.#SETTLED;
  }

  static settleByReturning(message: ReceivedMessage): void {
    if (message.#number < 0) return;
    message.#delivery.registration.acknowledge(message, Outcome.Consumed);
    message.#number = ReceivedMessage.#RETURNED;
  }

  static addTo(open: ReceivedMessage[], message: ReceivedMessage): void {
    message.#index = open.push(message) - 1;
  }

  /** Does nothing if it is not there. The last one takes its place. */
  static removeFrom(open: ReceivedMessage[], message: ReceivedMessage): void {
    if (message.#index < 0) return;
    const last = open.pop()!;
    if (last !== message) open[(last.#index = message.#index)] = last;
    message.#index = -1;
  }

  /** Why its attempt is no longer this worker's, if it is not. */
  static endingOf(message: ReceivedMessage): HeadraceError | undefined {
    return message.#ending?.reason;
  }

  static end(message: ReceivedMessage, reason: HeadraceError, aborts: PendingAborts): void {
    const ending = (message.#ending ??= {});
    ending.reason = reason;
    if (ending.controller) aborts.add(ending.controller, reason);
  }

  get ttlMs(): number {
    const { arrival, expiresAt } = this.#delivery;
    return Math.max(0, arrival.toLocal(expiresAt) - clockMs());
  }

  // Accessors, so that `({ ack }) => ack()` works and no message pays for what is not used.

  get key(): string | undefined {
    const { key, registration, number } = this.#delivery;
    if (typeof key === "object") return key.of(number!);
    if (key === undefined) registration.link.requireFeature("jobControl", "a message's `key`");
    return key;
  }

  set key(replacement: string | undefined) {
    replace(this, "key", replacement);
  }

  get lane(): string | undefined {
    return this.#delivery.lane;
  }

  set lane(replacement: string | undefined) {
    replace(this, "lane", replacement);
  }

  get priority(): number {
    return this.#delivery.priority;
  }

  set priority(replacement: number) {
    replace(this, "priority", replacement);
  }

  get sentAt(): Date {
    ReceivedMessage.#requireJobControl(this, "`sentAt`");
    return new Date(this.#delivery.sentAt);
  }

  set sentAt(replacement: Date) {
    replace(this, "sentAt", replacement);
  }

  get signal(): AbortSignal {
    const ending = (this.#ending ??= {});
    if (!ending.controller) {
      ending.controller = new AbortController();
      if (ending.reason) ending.controller.abort(ending.reason);
    }
    return ending.controller.signal;
  }

  set signal(replacement: AbortSignal) {
    replace(this, "signal", replacement);
  }

  get ack(): () => void {
    return () => ReceivedMessage.settle(this, Outcome.Consumed);
  }

  set ack(replacement: () => void) {
    replace(this, "ack", replacement);
  }

  get nack(): Message["nack"] {
    return (options) => {
      ReceivedMessage.#requireAck(this, "nack");
      const { delayMs, final, reason } = parseOptions(nackOptions, options, "nack");
      if (final || reason)
        this.#delivery.registration.link.requireFeature("jobs", "a nack's `final` and `reason`");
      ReceivedMessage.#warnIfReturned(this, "nack");
      const outcome = final ? Outcome.Final : Outcome.Retry;
      ReceivedMessage.settle(this, outcome, reason, delayMs && wholeDelay(delayMs));
    };
  }

  set nack(replacement: Message["nack"]) {
    replace(this, "nack", replacement);
  }

  get defer(): Message["defer"] {
    return (delayMs) => {
      ReceivedMessage.#requireAck(this, "defer");
      parseOptions(deferArguments, { delayMs }, "defer");
      ReceivedMessage.#requireJobControl(this, "`defer`");
      ReceivedMessage.#warnIfReturned(this, "defer");
      ReceivedMessage.settle(this, Outcome.Defer, "", wholeDelay(delayMs));
    };
  }

  set defer(replacement: Message["defer"]) {
    replace(this, "defer", replacement);
  }

  get extend(): Message["extend"] {
    return (timeoutMs) => {
      ReceivedMessage.#requireAck(this, "extend");
      parseOptions(extendArguments, { timeoutMs }, "extend");
      if (this.#number >= 0 && !this.#ending?.reason)
        this.#delivery.registration.extend(this, Math.ceil(timeoutMs ?? 0));
    };
  }

  set extend(replacement: Message["extend"]) {
    replace(this, "extend", replacement);
  }

  // Static, since private methods would cost every message a field.

  static #requireAck(message: ReceivedMessage, method: string): void {
    if (message.#number !== ReceivedMessage.NO_ACK) return;
    throw new HeadraceError(
      "INVALID_OPTION",
      `${method}() needs a subscription with \`ack: true\`.`,
    );
  }

  static #requireJobControl(message: ReceivedMessage, use: string): void {
    if (hasJobControl(message.#delivery)) return;
    const { link, channel } = message.#delivery.registration;
    if (!link.has("jobControl") || !link.isClustered) throw link.tooOldFor(use);
    throw new HeadraceError(
      "INVALID_OPTION",
      `${quote(channel)} is a cluster channel, whose messages have no ${use}.`,
    );
  }

  /** It comes from a callback, where a throw would end the process. */
  static #warnIfReturned(message: ReceivedMessage, method: string): void {
    if (message.#number !== ReceivedMessage.#RETURNED) return;
    message.#number = ReceivedMessage.#SETTLED;
    const { channel, group, deliveries, body } = message;
    const text =
      `${method}() came after the handler for ${quote(channel)} had returned, which acknowledged the ` +
      "job. It will not run again. Have the handler return a promise of its work.";
    const warning = new HeadraceError("CLOSED", text);
    message.#delivery.registration.warn(
      Object.assign(warning, { channel, group, deliveries, body }),
    );
  }
}
