import { clockMs } from "../../util/clock";
import { clearInterval, setInterval } from "../../util/timers";
import { Outcome } from "../../wire/schema";
import type { Link } from "../link/link";
import type { Outbox } from "../link/outbox";
import { type Inbox, nextNumberOf, type Run } from "./inbox";
import { hasJobControl } from "./message";
import type { Registration } from "./registration";

/** Half of the time by which a broker's timeout trails that of a client. */
const MAX_SLACK_MS = 50;

/**
 * The broker times a message from its delivery, and an attempt's time must run from its start. So this
 * restarts the timeouts of those that wait in the buffer, now and then and just before one starts.
 */
export class BufferTimeouts {
  private readonly slackMs: number;
  private timer: NodeJS.Timeout | undefined;
  private lastTakenAt = 0;
  /** The last restart, which covered the registration's deliveries before `end`. */
  private restart: { registration: Registration; end: number; at: number } | undefined;

  constructor(
    private readonly timeoutMs: number,
    private readonly inbox: Inbox,
    private readonly host: { link: Link; outbox: Outbox },
    /** Is called while nothing has been taken for a whole timeout. */
    private readonly onNothingTaken: () => void,
  ) {
    this.slackMs = Math.min(MAX_SLACK_MS, timeoutMs / 4);
  }

  /** The buffer may have messages. */
  watch(): void {
    if (this.timer) return;
    this.lastTakenAt = clockMs();
    this.timer = setInterval(() => this.tick(), Math.max(1, this.timeoutMs / 2)).unref();
  }

  stop(): void {
    clearInterval(this.timer);
    this.timer = undefined;
  }

  /** Its ops are sent at once, since the next job may block the event loop. */
  beforeTaking(): void {
    if (this.restartIfOld((this.lastTakenAt = clockMs()))) this.host.outbox.flush();
  }

  private tick(): void {
    const now = clockMs();
    if (!this.inbox.head) return this.stop();
    if (now - this.lastTakenAt >= this.timeoutMs) this.onNothingTaken();
    this.restartIfOld(now);
  }

  /** When the broker's timer for its messages started, or soon after. */
  private timedFrom(run: Run): number {
    const { restart } = this;
    const { registration, arrival } = run.delivery;
    const wasRestarted = restart?.registration === registration && nextNumberOf(run) < restart.end;
    return wasRestarted ? restart.at : arrival.at;
  }

  private hasTimedOut(run: Run, now: number): boolean {
    const leadMs = hasJobControl(run.delivery) ? MAX_SLACK_MS : 0;
    return now - this.timedFrom(run) >= this.timeoutMs + leadMs;
  }

  /** Returns whether it has added an op. */
  private restartIfOld(now: number): boolean {
    const { inbox } = this;
    if (!inbox.head || now - this.timedFrom(inbox.head) <= this.slackMs) return false;
    const { registration } = inbox.head.delivery;
    const live = inbox.firstNot((run) => this.hasTimedOut(run, now));
    const [first, end] = [live ? nextNumberOf(live) : Infinity, registration.delivered];
    if (live !== inbox.head) {
      inbox.drop(registration, 0, first, true);
      registration.touch();
    }
    if (!live || !this.host.link.connected) return false;
    this.restart = { registration, end, at: now };
    registration.settle(first, end - first, Outcome.Extend, 0);
    return true;
  }
}
