import type { JsMsg } from "@nats-io/jetstream";
import { wallClockMs } from "../../util/timers";
import type { OpKind } from "../../wire/schema";
import * as ops from "../ops/forwarded-ops";
import { type Parcel, parcel } from "../ops/parcel";
import type { RunningClock } from "./running-clock";
import { expiryOf, failureOf, flagsOf } from "./stream";

/** JetStream is told of each held message every few seconds, so a subscriber holds few. */
const MAX_HELD = 1000;
export const MAX_HELD_BYTES = 16 * 1024 * 1024;

/** A message that JetStream has delivered to this broker. */
export interface HeldMessage {
  message: JsMsg;
  /** Its earlier deliveries that no application saw. */
  returns: number;
  /** When its holder's acknowledgement is overdue, on the running clock. */
  dueAt: number;
}

export const attemptOf = ({ message, returns }: HeldMessage): number =>
  message.info.deliveryCount - returns;

/** One local subscription to a cluster channel: its credit, and what it holds. */
export class Subscriber {
  readonly acknowledges: boolean;
  readonly ackTimeoutMs: number;
  readonly held = new Map<number, HeldMessage>();
  credit: number;
  /** False once it has lapsed or unsubscribed. */
  active = true;
  lingering = false;
  endsAt = Infinity;

  private readonly id: number;
  private readonly ttlMs: number;
  private heldBytes = 0;
  private nextNumber = 0;

  constructor(
    subscribe: Parcel,
    private readonly clock: RunningClock,
    private readonly sendToClient: (op: Parcel) => void,
    /** It has unsubscribed, and holds nothing more. */
    readonly onEnd: () => void,
  ) {
    const { subscriptionId, credit, ack, ackTimeoutMs, ttlMs } = ops.readSubscribe(subscribe);
    this.id = subscriptionId;
    this.credit = credit;
    this.acknowledges = ack;
    this.ackTimeoutMs = (ack && ackTimeoutMs) || Infinity;
    this.ttlMs = ttlMs || Infinity;
    this.renew();
  }

  /** How many more messages of this size it can take. */
  roomFor(bytes: number): number {
    if (!this.active) return 0;
    const bySize = Math.ceil((MAX_HELD_BYTES - this.heldBytes) / bytes);
    return Math.max(0, Math.min(this.credit - this.nextNumber, MAX_HELD - this.held.size, bySize));
  }

  renew(): void {
    this.endsAt = this.clock.now() + this.ttlMs;
  }

  notify(kind: OpKind.Lapsed | OpKind.Purged): void {
    this.sendToClient(parcel(kind, { id: this.id }));
  }

  deliver(held: HeldMessage): void {
    const { data: bytes, headers } = held.message;
    const delivery = this.nextNumber++;
    this.extend(held, 0);
    this.held.set(delivery, held);
    this.heldBytes += bytes.length;
    const ttlMs = Math.max(0, expiryOf(headers) - wallClockMs());
    const attempt = attemptOf(held);
    const flags = flagsOf(headers);
    const failure = failureOf(headers);
    if (failure) this.sendToClient(ops.failure(failure, this.id));
    this.sendToClient(
      ops.deliver({ subscriptionId: this.id, delivery, attempt, ttlMs, bytes, flags }),
    );
  }

  extend(held: HeldMessage, ms: number): void {
    if (this.ackTimeoutMs !== Infinity) held.dueAt = this.clock.now() + (ms || this.ackTimeoutMs);
  }

  /** The delivery numbers in a range that it still holds. */
  numbersIn(first: number, end: number): number[] {
    const { held } = this;
    if (end - first > held.size) return [...held.keys()].filter((n) => n >= first && n < end);
    const numbers = [];
    for (let number = first; number < end; number++) if (held.has(number)) numbers.push(number);
    return numbers;
  }

  take(number: number): HeldMessage {
    const held = this.held.get(number)!;
    this.held.delete(number);
    this.heldBytes -= held.message.data.length;
    return held;
  }
}
