// What surely waited on one channel, and when it could have started. It is worked out when the run has
// drained, since a message that was dealt later cannot have left in between. Times are the broker's clock.
import { overlap, type Period } from "../world/scheduler";
import { type Deal, type Entry, laneQueueOf, type Moment } from "./ledger";
import { type Scope, scopesOf } from "./limits";
import { forgottenAttempts, freshStarts } from "./repeats";
import { GRACE_MS, SILENCE_MS } from "./scenario";
import type { World } from "./world";

/** A deal, and when the broker chose its message: with a disk, that is before a commit or two. */
export interface Start extends Period {
  deal: Deal;
  entry: Entry;
  queue: string;
  /** From then on, nothing but a limit or a pause kept it waiting. Infinity if that is not known. */
  readyBy: number;
  /** It had surely given up its slot by then. */
  freedBy: number;
}

export function isBefore(a: Start, b: Start) {
  const isOneRun = a.deal.registration === b.deal.registration;
  return isOneRun ? a.deal.number < b.deal.number : a.to < b.from;
}

/** The broker took its message off the channel, with no wait for another attempt. */
const wasFinal = ({ handover, ack, release, confirmation, isAckedLate, wasInDoubt }: Deal) =>
  release?.by === "outcome" &&
  !!confirmation &&
  !isAckedLate &&
  !wasInDoubt &&
  !!handover &&
  (!ack || (handover.outcome === "ack" && !handover.wasSignalled));

export class Timeline {
  /** In the order of their deals. */
  readonly starts: Start[] = [];
  /** When messages may have been set aside for a subscriber, or dealt, with no frame to show it. */
  private readonly unseen: Period[];

  constructor(
    private readonly world: World,
    readonly channel: string,
  ) {
    // After a stall, what has come due may be queued only when others have started.
    this.unseen = world.broker.machine.stalls.map(({ clock }) => ({ from: clock, to: clock }));
    if (world.scenario.hasDataDir) this.unseen.push(...this.findUnseen());
    const deals = world.ledger.deals.filter(({ source }) => source === channel);
    for (const deal of deals.sort((a, b) => a.at - b.at)) {
      this.starts.push({
        deal,
        entry: deal.entry,
        queue: laneQueueOf(deal.entry),
        from: this.earliestChoice(deal),
        to: deal.clock,
        readyBy: this.readyBy(deal),
        freedBy: this.freedBy(deal),
      });
    }
  }

  keepsOrder({ lane }: Entry) {
    return lane !== undefined && this.world.scenario.limits.lanes?.concurrency === 1;
  }

  /** Whether the frames show every start of that time. */
  isKnown(period: Period) {
    return !this.unseen.some((other) => overlap(other, period));
  }

  /** Whether the limits of its channel or its lane surely left room for it all that time. */
  hadRoom(start: Start, owner: Scope["owner"], period: Period) {
    const scope = scopesOf(start.deal).find((scope) => scope.owner === owner);
    if (!scope?.concurrency && !scope?.rate) return true;
    const { concurrency = Infinity, rate = { max: Infinity, perMs: 0 }, covers } = scope;
    const since = period.from - rate.perMs;
    const begun = this.starts.filter(
      (other) => other !== start && other.from <= period.to && covers(other.deal),
    );
    return (
      this.isKnown({ from: since, to: period.to }) &&
      begun.filter(({ freedBy }) => freedBy >= period.from).length < concurrency &&
      begun.filter(({ to }) => to >= since).length < rate.max
    );
  }

  private earliestChoice({ clock, at, commits }: Pick<Moment, "clock" | "at" | "commits">) {
    const { broker, scenario } = this.world;
    if (!scenario.hasDataDir) return clock;
    const longestMs = 2 * scenario.maxCommitMs;
    const wasStalled = broker.machine.stalls.some((stall) =>
      overlap(stall, { from: at - longestMs, to: at }),
    );
    const byCommits = Math.min(clock, broker.commitEnds[commits - 3] ?? 0);
    return wasStalled ? byCommits : Math.max(byCommits, clock - longestMs);
  }

  private findUnseen() {
    const { ledger, broker, scenario } = this.world;
    const around = (moment: Omit<Moment, "broker">, afterMs: number) => ({
      from: this.earliestChoice(moment),
      to: moment.clock + afterMs,
    });
    return [
      ...ledger.departures
        .filter(({ source }) => source === this.channel)
        .map((left) => around(left, left.isBreak ? GRACE_MS + SILENCE_MS : 0)),
      ...ledger.takenBack
        .filter(({ source }) => source === this.channel)
        .map((moment) => around(moment, 0)),
      ...broker.ends.map((end) => around(end, 6000 + scenario.reclaimMs)),
    ];
  }

  private freedBy(deal: Deal) {
    const { broker, scenario } = this.world;
    const { entry, release, freedBy = Infinity } = deal;
    const next = entry.deals[entry.deals.indexOf(deal) + 1];
    const dealtAgain = next && freshStarts(entry) === 0 ? next.clock : Infinity;
    // A call that waits for the disk holds up the ops behind it.
    if (scenario.hasDataDir) return Math.min(freedBy, dealtAgain);
    const lost = broker.ends[deal.broker - 1]?.clock ?? Infinity;
    return Math.min(release && release.by !== "absence" ? release.clock : dealtAgain, lost);
  }

  /** When its message was surely queued, and no suspect. */
  private queuedBy(deal: Deal) {
    const { entry, attempt } = deal;
    if (freshStarts(entry) + forgottenAttempts(entry) > 0) return Infinity;
    const earlier = entry.deals.slice(0, entry.deals.indexOf(deal));
    const last = earlier.at(-1);
    if (!last) {
      // A replacement may wait for the job that has its key.
      if (attempt > 1 || entry.replaces) return Infinity;
      const { acceptedBy = Infinity, queuedBy, delayMs = 0 } = entry;
      return Math.min(acceptedBy, queuedBy!.clock) + delayMs;
    }
    const mayBeSuspect = earlier.some(
      ({ wasInDoubt, release, timesOutAt }) =>
        wasInDoubt || !release || release.by === "timeout" || release.clock >= timesOutAt,
    );
    if (mayBeSuspect || this.world.scenario.hasLittleMemory) return Infinity;
    const wasGivenBack = !last.handover && attempt === last.attempt;
    if (wasGivenBack) return this.freedBy(last);
    const costs = last.handover?.outcome === "nack" ? 1 : 0;
    return attempt === last.attempt + costs ? (last.dueBy ?? Infinity) : Infinity;
  }

  /** In a lane that keeps its order, whatever was ahead of it must also have left. */
  private readyBy(deal: Deal) {
    const { entry } = deal;
    const queuedBy = this.queuedBy(deal);
    if (!this.keepsOrder(entry)) return queuedBy;
    const queue = laneQueueOf(entry);
    const last = this.starts.findLast((start) => start.queue === queue);
    if (last?.entry === entry) return queuedBy;
    const since = last?.entry.arrivals[0].at ?? 0;
    const mayBeBehindReplacement = this.world.ledger.entries.some(
      (other) =>
        other.replaces &&
        other.destination === this.channel &&
        other.lane === entry.lane &&
        other.arrivals.some(
          ({ at }) => at <= deal.at && (at >= since || other.mayWait || other.delayMs),
        ) &&
        !other.deals.some(({ at }) => at < deal.at),
    );
    if (mayBeBehindReplacement || (last && !wasFinal(last.deal))) return Infinity;
    const waited = { from: last?.from ?? 0, to: deal.clock };
    return this.isKnown(waited) ? Math.max(queuedBy, last?.freedBy ?? 0) : Infinity;
  }
}
