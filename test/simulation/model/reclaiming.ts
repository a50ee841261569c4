// On a new link, a worker gets back all that is still its own, and nothing else.
import { isFirm, type Registration } from "./holder";
import type { Deal } from "./ledger";
import { mayHaveBeenRemoved, wasRemovedBefore } from "./removals";
import { isFinishedForGood, possibleRequeues } from "./repeats";
import { BROKERS_LAG_MS, MAX_DELIVERIES } from "./scenario";
import { mustStillAwaitRetry, release } from "./settling";

export interface Claim {
  registration: Registration;
  firstUnseen: number;
}

function noteKept(deal: Deal) {
  const { entry, program, registration, handover } = deal;
  const { world } = program;
  const { starts, ends, machine } = world.broker;
  const rival = entry.deals.find((other) => other !== deal && isFirm(other));
  const hasLeft =
    wasRemovedBefore(entry, Infinity) ||
    (isFinishedForGood(entry) && entry.finishedBy!.deal !== deal);
  world.check(
    entry.kind !== "channel" || possibleRequeues(entry) > 0 || (!rival && !hasLeft),
    `${program.name} reclaimed ${entry.id}, which ${rival ? `${rival.program.name} holds` : "had left"}`,
  );
  if (deal.release) return;
  deal.isInDoubt = false;
  deal.reclaimedAt = machine.now;
  deal.timesOutAt = machine.clock + registration.ackTimeoutMs + BROKERS_LAG_MS;
  if (!handover || handover.endedAt !== undefined) return;
  if (deal.broker === starts) world.reach("a running job is reclaimed after a lost link");
  else world.reach(`a running job is reclaimed after a ${ends.at(-1)!.ending}`);
  world.reach("a running job is reclaimed after two restarts", deal.broker + 2 <= starts);
}

function noteRefused(deal: Deal) {
  const { entry, program, registration } = deal;
  const mayHaveGone = mayHaveBeenRemoved(entry) || entry.kind !== "channel";
  const awaitsRetry =
    deal.ack &&
    registration.ackTimeoutMs === Infinity &&
    deal.attempt < MAX_DELIVERIES &&
    mustStillAwaitRetry(deal);
  program.world.check(
    !!deal.release || mayHaveGone || !(isFirm(deal) || awaitsRetry),
    `${program.name} could not reclaim ${entry.id}`,
  );
  deal.isInDoubt = deal.wasInDoubt = true;
  release(deal, "absence");
}

/** `bounds` are the first number and the end of each range that the broker has kept. */
export function recordClaimAnswer({ registration, firstUnseen }: Claim, bounds: number[]) {
  for (const deal of registration.deals.values()) {
    if (deal.number >= firstUnseen) continue;
    const isKept = bounds.filter((bound) => bound <= deal.number).length % 2 === 1;
    if (!isKept && !deal.release) noteRefused(deal);
    // Without `ack`, a client also keeps all that the broker has forgotten.
    else if (isKept && deal.ack) noteKept(deal);
    else if (isKept && isFirm(deal) && !deal.handover)
      deal.program.world.reach("a fetched message without ack is reclaimed");
  }
}
