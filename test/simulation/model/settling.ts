// What a worker's outcome does: in time, late, or repeated after a restart.
import { Outcome } from "#internal/wire/schema";
import { isFirm } from "./holder";
import { type Deal, isDurable, isOnLosslessChannel, mayHaveExpired, type Release } from "./ledger";
import type { Program } from "./program";
import { mayHaveBeenRemoved } from "./removals";
import { possibleRedrives } from "./repeats";
import { BROKERS_LAG_MS } from "./scenario";

export interface Settlement {
  deal: Deal;
  outcome: Outcome;
  ms: number;
  /** The job was surely this worker's. */
  isInTime: boolean;
  /** It is an acknowledgement of an attempt that may have failed by a timeout or with its link. */
  mayBeLate: boolean;
}

/** Only the first thing that ends a hold counts. */
export function release(deal: Deal, by: Release["by"]) {
  deal.release ??= { ...deal.program.world.ledger.moment, by };
}

/** The broker has read it. */
export function recordSettlement(deal: Deal, outcome: Outcome, ms: number): Settlement | undefined {
  const { entry, handover, registration, release: earlier } = deal;
  const { world } = deal.program;
  const { moment } = world.ledger;
  if (outcome === Outcome.Extend) {
    if (moment.clock < deal.timesOutAt)
      deal.timesOutAt = moment.clock + (ms || registration.ackTimeoutMs) + BROKERS_LAG_MS;
    return undefined;
  }
  const isAck = outcome === Outcome.Consumed;
  world.check(
    !isAck || !deal.ack || handover?.outcome === "ack",
    `${deal.program.name} acknowledged ${entry.id}, and its application had not`,
  );
  world.check(
    outcome !== Outcome.Unseen || !handover,
    `${deal.program.name} gave back ${entry.id} as unseen`,
  );
  const isInTime = isFirm(deal);
  const isRepeat = earlier?.by === "outcome" && earlier.broker < moment.broker;
  if (isRepeat) deal.release = undefined;
  release(deal, outcome === Outcome.TimedOut ? "timeout" : "outcome");
  deal.confirmation = undefined;
  if (outcome === Outcome.Defer) {
    entry.deferrals.push({ at: moment.at + ms });
    if (isInTime) deal.deferredUntil = moment.clock + ms;
  }
  if (isAck && isInTime && deal.broker < moment.broker && deal.ack) {
    const { at } = world.broker.ends[deal.broker - 1];
    const isInGap = handover!.endedAt! >= at && handover!.endedAt! < world.broker.startedAt;
    world.reach("an ack made while the broker was down counts", isInGap);
  }
  world.reach("an ack is repeated after a kill", isAck && isRepeat && !deal.isStored);
  const mayBeLate = isAck && !isInTime;
  const isFirst = !earlier || earlier.by === "timeout";
  if (mayBeLate) entry.lateAcks++;
  deal.isAckedLate = mayBeLate && isFirst && deal.ack;
  return { deal, outcome, ms, isInTime, mayBeLate };
}

/** Whether nothing can have taken the job since this attempt ended. */
export function mustStillAwaitRetry(deal: Deal) {
  const { entry } = deal;
  return (
    entry.deals.at(-1) === deal &&
    deal.source === entry.destination &&
    deal.broker === entry.sender.world.broker.starts &&
    // No frame shows one that is set aside for a subscriber until its attempt is stored.
    !isDurable(entry) &&
    isOnLosslessChannel(entry) &&
    !mayHaveExpired(entry) &&
    !mayHaveBeenRemoved(entry) &&
    entry.lateAcks === (deal.isAckedLate ? 1 : 0) &&
    entry.deals.every((other) => other === deal || other.release?.by === "outcome") &&
    possibleRedrives(entry) === 0
  );
}

/** The broker has applied these, and said of `warned` acknowledgements that they were too late. */
export function confirmSettlements(program: Program, settlements: Settlement[], warned: number) {
  const { world } = program;
  if (settlements.length === 0) return;
  const { moment } = world.ledger;
  // An op that waits for the disk may have held up those behind it.
  for (const settlement of world.scenario.hasDataDir ? settlements : []) {
    const { deal, outcome, isInTime } = settlement;
    if (!isInTime || moment.clock < deal.timesOutAt) continue;
    deal.deferredUntil = undefined;
    settlement.isInTime = false;
    settlement.mayBeLate = outcome === Outcome.Consumed;
    if (settlement.mayBeLate) deal.entry.lateAcks++;
  }
  const late = settlements.filter(({ mayBeLate }) => mayBeLate).map(({ deal }) => deal);
  const counting = late.filter((deal) => deal.isAckedLate && mustStillAwaitRetry(deal));
  world.check(
    warned <= late.length - counting.length,
    `${program.name} was told of ${warned} late acks among ${late.map(({ entry }) => entry.id)}`,
  );
  world.reach("a late ack gives a warning", warned > 0);
  for (const { deal, outcome, ms, isInTime } of settlements) {
    const { entry } = deal;
    deal.confirmation = moment;
    const isNack = outcome === Outcome.Retry && deal.handover?.outcome === "nack";
    if (isInTime && (isNack || outcome === Outcome.Defer)) deal.dueBy = moment.clock + ms;
    if (outcome === Outcome.Defer) entry.deferrals.push({ at: moment.at + ms });
    // A broker remembers no ended attempt across a restart, or while it is short of memory.
    const isRemembered = deal.broker === moment.broker && !world.scenario.hasLittleMemory;
    const countsLate = deal.isAckedLate && isRemembered && warned === 0;
    if (entry.kind !== "channel" || outcome !== Outcome.Consumed) continue;
    if (!isInTime && !(countsLate && deal.registration.isShared)) continue;
    // One that comes later and is not stored may be lost in a kill.
    entry.finishedBy = { ...moment, deal, isLate: !isInTime };
    world.reach("a late ack counts", !isInTime && deal.release!.by === "timeout");
  }
}
