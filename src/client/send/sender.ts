import { HeadraceError } from "../../api/errors";
import type { SendResult } from "../../api/jobs";
import { watchSignal } from "../../util/deadline";
import { quote } from "../../util/names";
import { pack } from "../../wire/body";
import { EncodedBody } from "../../wire/encoded-body";
import * as ops from "../../wire/ops";
import { OpKind, PACKED } from "../../wire/schema";
import { isRaw } from "../../wire/sendable";
import type { Link } from "../link/link";
import { Operation } from "../link/operation";
import { MAX_LATE_MESSAGE_BYTES, type Outbox } from "../link/outbox";
import { MESSAGE_OVERHEAD_BYTES } from "../link/outgoing-batch";
import { BlockedSends } from "./blocked-sends";
import type { Destination } from "./destination";
import { Destinations } from "./destinations";
import { KeyedRun } from "./keyed-run";
import { Repeats } from "./repeats";
import { type SendListener, SendRun, type Settle } from "./send-run";
import type { SendTerms } from "./send-terms";

/** `post` returns false past this much for one destination, or twice as much in the outbox. */
const HIGH_WATER_BYTES = 1024 * 1024;

/** A run of this length has spread the cost of its op, and a new one is cheaper than joining it. */
const MAX_LATE_RUN = 32;

export interface FailedSends {
  first: HeadraceError;
  count: number;
}

function combine(
  earlier: FailedSends | undefined,
  later: FailedSends | undefined,
): FailedSends | undefined {
  if (!earlier || !later) return earlier ?? later;
  return { first: earlier.first, count: earlier.count + later.count };
}

/** The runs made between one `confirm` and the next. */
class ConfirmGroup implements SendListener {
  failure: FailedSends | undefined;
  openPosts = 0;
  onSettled: (() => void) | undefined;

  constructor(
    private readonly sender: Sender,
    private readonly outbox: Outbox,
  ) {}

  began(run: SendRun): void {
    if (!run.settlers) this.openPosts++;
  }

  waits(run: SendRun): void {
    this.outbox.waitingBytes += run.bytes;
    const { lane } = run.terms;
    if (lane === undefined || run.blocksLane || !run.isBlocked) return;
    run.blocksLane = true;
    run.destination.addBlocked(lane, run.bytes);
  }

  failed(run: SendRun, error: HeadraceError, count: number, lost: boolean): void {
    if (run.settlers) {
      if (lost) this.sender.lostSends = combine(this.sender.lostSends, { first: error, count });
      return;
    }
    const isUnreported = !this.failure && !this.onSettled;
    this.failure = combine(this.failure, { first: error, count });
    if (isUnreported) this.sender.warn(error);
  }

  ended(run: SendRun): void {
    run.destination.release(run.bytes);
    if (run.blocksLane) run.destination.addBlocked(run.terms.lane!, -run.bytes);
    if (run.isWaiting) this.outbox.waitingBytes -= run.bytes;
    if (!run.settlers && --this.openPosts === 0) this.onSettled?.();
  }
}

/** `send`, `post` and `confirm`, to channels and to groups. */
export class Sender {
  /** Awaited sends whose fate was not the broker's answer. `close` clears and reads it. */
  lostSends: FailedSends | undefined;

  readonly repeats: Repeats;

  private readonly channels = new Destinations<SendRun>();
  private readonly groups = new Destinations<SendRun>();
  private readonly blocked: BlockedSends;
  /** The run that the next message may join, if it is still the outbox's last op. */
  private run: SendRun | undefined;
  private confirmGroup: ConfirmGroup;
  private confirming: Promise<FailedSends | undefined> | undefined;

  constructor(
    private readonly link: Link,
    private readonly outbox: Outbox,
    timeoutMs: number,
    readonly warn: (warning: Error) => void,
  ) {
    this.repeats = new Repeats(link, outbox, timeoutMs);
    this.blocked = new BlockedSends(warn);
    this.confirmGroup = new ConfirmGroup(this, outbox);
  }

  post(name: string, body: unknown, terms: SendTerms): boolean {
    const { destination } = this.write(name, body, terms, undefined);
    const highWater = Math.min(HIGH_WATER_BYTES, this.link.limits.maxOutboxBytes / 8);
    // Posts to many durable channels all wait for one disk.
    const isWaitingLittle = this.outbox.waitingBytes < this.link.limits.maxOutboxBytes / 4;
    const isBelow = destination.bytes < highWater || destination.bytesFor(terms.lane) < highWater;
    return isBelow && this.outbox.bytes < 2 * highWater && isWaitingLittle;
  }

  send(
    name: string,
    body: unknown,
    terms: SendTerms,
    signal?: AbortSignal,
  ): Promise<SendResult | void> {
    if (!signal) return new Promise((settle) => void this.write(name, body, terms, settle));

    let ignoreSignal: (() => void) | undefined;
    return new Promise<SendResult | void>((settle, reject) => {
      signal.throwIfAborted();
      // It gets a run of its own, so that it can be withdrawn alone.
      this.run = undefined;
      const run = this.write(name, body, terms, settle);
      this.run = undefined;
      ignoreSignal = watchSignal(signal, () => {
        if (run.wasSent) {
          run.cancelRequested();
          // The broker decides: if it had queued the message already, the send succeeds.
          this.outbox.add(new Operation(ops.cancelSend({ ticket: run.ticket })), true);
        } else {
          reject(signal.reason as Error);
          run.cancel();
        }
      });
    })
      .catch((error: unknown) => {
        if (error instanceof HeadraceError && error.code === "CLOSED") signal.throwIfAborted();
        throw error;
      })
      .finally(() => ignoreSignal?.());
  }

  /** The failures among the posts so far. A call that overlaps another reports that one's too. */
  settlePosts(): Promise<FailedSends | undefined> {
    const { confirmGroup, confirming: earlier } = this;
    this.confirmGroup = new ConfirmGroup(this, this.outbox);
    this.run = undefined;
    this.outbox.requestConfirm();
    const own = new Promise<void>((resolve) => {
      confirmGroup.onSettled = resolve;
      if (confirmGroup.openPosts === 0) resolve();
    });
    const outcome = Promise.all([earlier, own]).then(([failure]) => {
      if (this.confirming === outcome) this.confirming = undefined;
      return combine(failure, confirmGroup.failure);
    });
    return (this.confirming = outcome);
  }

  async confirm(): Promise<void> {
    const failure = await this.settlePosts();
    if (!failure) return;
    const { first, count } = failure;
    const summary = `${count} posted ${count === 1 ? "message" : "messages"} failed`;
    throw new HeadraceError(first.code, `${summary}. ${first.message}`, { cause: first, count });
  }

  tick(elapsedMs: number): void {
    this.channels.tick(elapsedMs);
    this.groups.tick(elapsedMs);
    // For a gateway, waiting is how it holds back its peers.
    if (this.link.connected && !this.link.internal)
      this.blocked.tick(elapsedMs, this.outbox.waiting.values());
  }

  private write(
    name: string,
    body: unknown,
    terms: SendTerms,
    settle: Settle | undefined,
  ): SendRun {
    let bytes: Uint8Array;
    let flags = 0;
    if (isRaw(body)) {
      bytes = body;
    } else if (body instanceof EncodedBody) {
      ({ bytes, flags } = body);
    } else {
      bytes = pack(body);
      flags = PACKED;
    }
    let run = this.run;
    if (run !== undefined && run === this.outbox.last && run.takes(name, terms)) {
      this.requireRoom(run.destination, terms.lane, bytes.length);
    } else {
      const destination = (terms.kind === OpKind.Send ? this.channels : this.groups).get(name);
      this.requireRoom(destination, terms.lane, bytes.length);
      const earlier = destination.latestPosts(terms.lane);
      if (earlier?.takes(name, terms) && this.mayJoin(earlier, bytes)) {
        earlier.charge(bytes.length + MESSAGE_OVERHEAD_BYTES);
        this.outbox.addLateMessage(earlier.index, bytes, flags);
        return earlier;
      }
      run = this.startRun(destination, terms);
    }
    if (terms.key !== undefined) (run as KeyedRun).addKey(terms.key);
    if (settle) run.settlers!.push(settle);
    run.charge(bytes.length + MESSAGE_OVERHEAD_BYTES);
    this.outbox.addMessage(bytes, flags);
    return run;
  }

  /** Whether a post may join its run, past the posts to other channels and lanes since. */
  private mayJoin(run: SendRun, bytes: Uint8Array): boolean {
    return (
      run.count < MAX_LATE_RUN &&
      bytes.length <= MAX_LATE_MESSAGE_BYTES &&
      run.listener === this.confirmGroup &&
      this.outbox.isJoinable(run, run.index)
    );
  }

  private requireRoom(destination: Destination, lane: string | undefined, size: number): void {
    this.outbox.requireRoom(size);
    if (destination.bytes > this.link.limits.maxOutboxBytes / 2)
      this.requireShare(destination, lane);
  }

  /** One stuck lane or channel must leave room for the others. */
  private requireShare(destination: Destination, lane: string | undefined): void {
    const halfBytes = this.link.limits.maxOutboxBytes / 2;
    if (destination.bytesFor(lane) > halfBytes)
      throw this.destinationFull("half", destination.name, lane);
    if (destination.bytes > 1.5 * halfBytes)
      throw this.destinationFull("three quarters", destination.name);
  }

  private startRun(destination: Destination<SendRun>, terms: SendTerms): SendRun {
    const { isJob, isAwaited } = terms;
    if (isJob) this.link.requireFeature("jobs", "`delayMs` and `key`");
    if (terms.replaces) this.link.requireFeature("jobControl", "`replace`");
    if (terms.hasLaneOrPriority) this.link.requireFeature("lanes", "`lane` and `priority`");
    const run =
      terms.key === undefined
        ? new SendRun(terms, destination, this.confirmGroup)
        : new KeyedRun(terms, destination, this.confirmGroup, this.repeats);
    if (terms.kind === OpKind.Send && !isJob && !isAwaited) {
      run.index = this.outbox.addJoinable(run);
      destination.setLatestPosts(terms.lane, run, run.index);
    } else {
      this.outbox.add(run, isAwaited);
    }
    return (this.run = run);
  }

  private destinationFull(
    share: "half" | "three quarters",
    name: string,
    lane?: string,
  ): HeadraceError {
    const within = lane === undefined ? "" : `lane ${quote(lane)} of `;
    const bytes = this.link.limits.maxOutboxBytes * (share === "half" ? 0.5 : 0.75);
    return new HeadraceError(
      "OUTBOX_FULL",
      `Over ${bytes} bytes (${share} of maxOutboxBytes) are unconfirmed ` +
        `for ${within}${quote(name)}. Await sends, or \`await confirm()\` when post returns false.`,
    );
  }
}
