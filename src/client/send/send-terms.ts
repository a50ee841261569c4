import type { SendOptions } from "../../api/client";
import { wholeDelay } from "../../util/checks";
import * as ops from "../../wire/ops";
import { OpKind } from "../../wire/schema";

/** How a message is sent, apart from where to. Only messages with equal terms share an op. */
export class SendTerms {
  static readonly POST = new SendTerms(OpKind.Send, false, {});
  static readonly GROUP_POST = new SendTerms(OpKind.GroupSend, false, {});
  static readonly SEND = new SendTerms(OpKind.Send, true, {});
  static readonly GROUP_SEND = new SendTerms(OpKind.GroupSend, true, {});

  readonly waitsForRoom: boolean;
  /** 0 for the channel's. */
  readonly ttlMs: number;
  readonly delayMs: number;
  readonly key: string | undefined;
  /** Undefined if the caller did not say, and so is not told. */
  readonly replaces: boolean | undefined;
  readonly lane: string | undefined;
  readonly priority: number;

  private constructor(
    readonly kind: ops.SendKind,
    readonly isAwaited: boolean,
    { wait = false, ttlMs = 0, delayMs = 0, key, replace, lane, priority = 0 }: SendOptions,
  ) {
    this.waitsForRoom = wait || !isAwaited;
    this.ttlMs = Math.ceil(ttlMs);
    this.delayMs = wholeDelay(delayMs);
    this.key = key;
    this.replaces = replace;
    this.lane = lane;
    this.priority = priority;
  }

  /** Whether it has a lane or a priority. */
  get hasLaneOrPriority(): boolean {
    return this.lane !== undefined || this.priority !== 0;
  }

  get isJob(): boolean {
    return this.delayMs > 0 || this.key !== undefined;
  }

  /** The same way of sending, with a caller's options. */
  with(options: SendOptions): SendTerms {
    return new SendTerms(this.kind, this.isAwaited, options);
  }

  /** Each message has a key of its own, so keys need not be the same. */
  equals(other: SendTerms): boolean {
    return (
      this === other ||
      (this.kind === other.kind &&
        this.isAwaited === other.isAwaited &&
        this.waitsForRoom === other.waitsForRoom &&
        this.ttlMs === other.ttlMs &&
        this.delayMs === other.delayMs &&
        (this.key === undefined) === (other.key === undefined) &&
        this.replaces === other.replaces &&
        this.lane === other.lane &&
        this.priority === other.priority)
    );
  }

  opFor(name: Uint8Array): ops.OutgoingOp {
    const { kind, waitsForRoom: wait, ttlMs, delayMs, lane = "", priority } = this;
    if (this.hasLaneOrPriority)
      return ops.sendInLane({ name, wait, ttlMs, delayMs, lane, priority });
    if (!this.isJob) return ops.send({ kind, name, wait, ttlMs });
    return ops.sendJob({ name, wait, ttlMs, delayMs });
  }
}
