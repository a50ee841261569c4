// What the broker owes one client: each job that it was dealt is its own until it lets go of it, or
// stays away for too long. This follows the frames and the documented times, and never asks the broker.
import type { Deal, Moment } from "./ledger";
import { isDurable } from "./ledger";
import type { Program } from "./program";
import { GRACE_MS, SILENCE_MS } from "./scenario";
import { release } from "./settling";

/** One subscription, as the wire knows it. Its id outlasts its link. */
export interface Registration {
  source: string;
  ack: boolean;
  /** Others may read its channel too, so its jobs can be reclaimed. */
  isShared: boolean;
  /** Infinity if it has none. */
  ackTimeoutMs: number;
  /** By their numbers. */
  deals: Map<number, Deal>;
  hasEnded?: boolean;
  /** The broker has read its end, though a long op ahead of that may hold it up. */
  isLeaving?: boolean;
}

/** The broker must still take the job to be this worker's. */
export function isFirm({ release, isInDoubt, timesOutAt, program }: Deal) {
  return !release && !isInDoubt && program.world.broker.machine.clock < timesOutAt;
}

export class Holder {
  readonly registrations = new Map<number, Registration>();
  /** The client has read all that the broker had to tell it before this time. */
  heardUpTo = 0;

  /** Those that the broker may hold for it, or may again after a restart. */
  private readonly open = new Set<Deal>();
  /** On the broker's clock: when it may give up on a client that it hears no more from. */
  private awayAt = Infinity;
  private isAwaited = false;
  private closedBy: Moment | undefined;

  constructor(private readonly program: Program) {}

  /** Those that it has not let go of. */
  get held() {
    return [...this.open].filter(({ release }) => !release);
  }

  add(deal: Deal) {
    deal.registration.deals.set(deal.number, deal);
    this.open.add(deal);
    if (this.closedBy || deal.registration.isLeaving) release(deal, "leaving");
  }

  /** Must come before all that depends on `isFirm`. */
  review() {
    const { broker, scenario } = this.program.world;
    const mayLoseLink = scenario.faults === "all" || this.program.state === "closed";
    if (mayLoseLink && broker.machine.clock >= this.awayAt) this.wasGivenUpOn();
  }

  heard() {
    if (!this.isAwaited && !this.closedBy) this.awayAt = this.clock + SILENCE_MS;
  }

  lostConnection() {
    if (this.isAwaited || this.closedBy) return;
    this.awayAt = Math.min(this.awayAt, this.clock + GRACE_MS);
  }

  /** Its link has ended, or a new broker has stopped waiting. */
  wasGivenUpOn() {
    const { world } = this.program;
    if (this.registrations.size > 0) world.ledger.lastAbsenceAt = world.broker.machine.now;
    for (const deal of this.open) {
      if (deal.release?.broker === world.broker.starts) continue;
      deal.isInDoubt = deal.wasInDoubt = true;
    }
  }

  /** The broker has applied the first batch of a new link. */
  returned() {
    this.isAwaited = false;
    this.heard();
    for (const deal of this.open) if (deal.release) deal.isStored = true;
  }

  /** The broker has applied all that it has read. */
  caughtUp() {
    for (const deal of this.open) if (deal.release) deal.freedBy ??= this.clock;
  }

  closed() {
    this.closedBy = this.program.world.ledger.moment;
    this.awayAt = Infinity;
  }

  brokerEnded() {
    const { broker, ledger } = this.program.world;
    const { ending, hadFullDisk } = broker.ends.at(-1)!;
    const mayForget = ending === "power cut" || hadFullDisk;
    // The commit that was under way did not have it.
    const isStored = (change: Moment | undefined) =>
      change?.broker === broker.starts &&
      !mayForget &&
      (ending === "close" || broker.commits >= change.commits + 2);
    this.review();
    if (mayForget) ledger.lastAbsenceAt = broker.machine.now;
    for (const deal of this.open) {
      const { entry, release, confirmation, registration } = deal;
      const isKept = isDurable(entry) && registration.isShared;
      if (release?.broker === broker.starts) deal.isStored = isStored(confirmation);
      if (!isKept || (mayForget && !deal.isStored)) deal.isInDoubt = deal.wasInDoubt = true;
      if (!isKept || deal.isStored) this.open.delete(deal);
    }
    if (isStored(this.closedBy)) this.isAwaited = false;
    else this.isAwaited ||= this.closedBy ? this.closedBy.broker === broker.starts : true;
    this.awayAt = Infinity;
  }

  brokerStarted() {
    if (this.isAwaited) this.awayAt = this.clock + this.program.world.scenario.reclaimMs;
    this.review();
  }

  private get clock() {
    return this.program.world.broker.machine.clock;
  }
}
