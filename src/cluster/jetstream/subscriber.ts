import { queueMicrotask, wallClockMs } from "../../util/timers";
import type { OpKind } from "../../wire/schema";
import * as ops from "../ops/forwarded-ops";
import { type Parcel, parcel } from "../ops/parcel";
import type { HeldMessage } from "./held-message";
import type { RunningClock } from "./running-clock";
import { decodeFailure } from "./stream";

/** JetStream is told of each held message every few seconds, so a subscriber holds few. */
const MAX_HELD = 1000;
const MAX_HELD_BYTES = 16 * 1024 * 1024;
/** Joining messages into a run copies them. */
const MAX_RUN_BYTES = 64 * 1024;

/** Messages that go to the client in one op. */
interface Run {
  firstDelivery: number;
  attempt: number;
  expiry: number;
  lengths: number[];
  bodies: Uint8Array[];
  bytes: number;
}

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
  /** It holds a message whose attempt is made alone. */
  isIsolated = false;

  private readonly id: number;
  private readonly ttlMs: number;
  private heldBytes = 0;
  private nextNumber = 0;
  private run: Run | undefined;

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
    if (!this.active || this.isIsolated) return 0;
    const bySize = Math.ceil((MAX_HELD_BYTES - this.heldBytes) / bytes);
    return Math.max(0, Math.min(this.credit - this.nextNumber, MAX_HELD - this.held.size, bySize));
  }

  renew(): void {
    this.endsAt = this.clock.now() + this.ttlMs;
  }

  notify(kind: OpKind.Lapsed | OpKind.Purged): void {
    this.sendRun();
    this.sendToClient(parcel(kind, { id: this.id }));
  }

  deliver(held: HeldMessage, attempt: number, alone: boolean): void {
    const { data, flags, expiry, failure } = held;
    const firstDelivery = this.nextNumber++;
    this.extend(held, 0);
    this.held.set(firstDelivery, held);
    this.heldBytes += data.length;
    this.isIsolated = alone;
    let { run } = this;
    const joins = run?.attempt === attempt && run.expiry === expiry && !failure;
    if (!run || !joins || run.bytes + data.length > MAX_RUN_BYTES) {
      if (!run) queueMicrotask(() => this.sendRun());
      this.sendRun();
      run = this.run = { firstDelivery, attempt, expiry, lengths: [], bodies: [], bytes: 0 };
    }
    run.lengths.push(data.length | flags);
    run.bodies.push(data);
    run.bytes += data.length;
    if (!failure) return;
    this.sendToClient(ops.failure(decodeFailure(failure), this.id));
    this.sendRun();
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
    this.heldBytes -= held.data.length;
    this.isIsolated = false;
    return held;
  }

  takeAll(): HeldMessage[] {
    return [...this.held.keys()].map((number) => this.take(number));
  }

  private sendRun(): void {
    if (!this.run) return;
    const { firstDelivery, attempt, expiry, lengths, bodies: parts, bytes } = this.run;
    this.run = undefined;
    const bodies = parts.length === 1 ? parts[0]! : Buffer.concat(parts, bytes);
    const ttlMs = Math.max(0, expiry - wallClockMs());
    this.sendToClient(
      ops.deliver({ subscriptionId: this.id, firstDelivery, attempt, ttlMs, lengths, bodies }),
    );
  }
}
