// The promises that can be checked at the moment when the broker sends a message to a subscriber.
import { isFirm } from "./holder";
import { type Deal, isDurable } from "./ledger";
import { checkConcurrency } from "./limits";
import { predecessorsOf, removalsOf, wasRemovedBefore } from "./removals";
import { forgottenAttempts, freshStarts, isFinishedForGood, possibleRequeues } from "./repeats";

/** A job is with one worker at a time, and neither a deferral nor a `close` costs it an attempt. */
function checkAgainstEarlier({ entry, program, clock, at, attempt, source }: Deal) {
  const { world } = program;
  const { id } = entry;
  if (entry.kind !== "channel" || possibleRequeues(entry) > 0) return;
  const earlier = entry.deals.filter((other) => other.at <= at);
  const held = earlier.find(isFirm);
  world.check(!held, `message ${id} was dealt while ${held?.program.name} held it`);
  const last = earlier.at(-1);
  if (!last || last.wasInDoubt || forgottenAttempts(entry) > 0) return;
  const isDeferred = last.deferredUntil !== undefined;
  const isGivenBack =
    last.handover?.wasCutShort &&
    last.release?.by === "leaving" &&
    last.release.clock < last.timesOutAt;
  if (!isDeferred && !isGivenBack) return;
  world.check(
    clock >= (last.deferredUntil ?? 0),
    `message ${id} was dealt before its deferral ended`,
  );
  // A stored job can be dealt to a link that has no connection, and no frame shows that.
  const mayHaveLostUnseen =
    isDurable(entry) &&
    (Math.max(world.ledger.lastAbsenceAt, world.calmAt) >= last.at ||
      world.programs.some(({ leftAbruptly }) => leftAbruptly));
  world.check(
    attempt <= last.attempt || source !== last.source || mayHaveLostUnseen,
    `a ${isDeferred ? "deferral" : "close"} cost message ${id} an attempt`,
  );
  world.reach("a deferred job comes again", isDeferred);
}

/** A replacement starts only when the jobs that had its key have left the channel. */
function checkReplacement({ entry, program, source, at }: Deal) {
  const { world } = program;
  if (!entry.key || source !== entry.destination || freshStarts(entry) > 0) return;
  const isOnChannel = (deal: Deal) => deal.source === source && deal.at <= at;
  for (const old of predecessorsOf(entry)) {
    const held = old.deals.filter(isOnChannel).find(isFirm);
    // A removal frees the key before a worker that is cut off can be told.
    const mayBeGone = freshStarts(old) + removalsOf(old).length > 0;
    world.check(!held || mayBeGone, `message ${entry.id} was dealt beside ${old.id}`);
  }
  const successor = world.ledger
    .withKeyOf(entry)
    .find((other) => other.deals.some(isOnChannel) && predecessorsOf(other).includes(entry));
  world.check(
    !successor || forgottenAttempts(entry) > 0 || entry.deals.some(({ wasInDoubt }) => wasInDoubt),
    `message ${entry.id} was dealt after ${successor?.id} had replaced it`,
  );
}

export function recordDeal(deal: Deal) {
  const { entry, program } = deal;
  const { id, arrivals, delayMs = 0, outcome, deals } = entry;
  const { world } = program;
  const due = arrivals[0].clock + delayMs;
  const earlyMs = due - deal.clock;
  const isAfterFinish = deal.at >= (entry.finishedBy?.at ?? 0);
  world.log(`the broker deals ${id} to ${program.name} as ${deal.number} of ${deal.source}`);
  world.check(earlyMs <= 0, `message ${id} was dealt ${earlyMs} ms before it was due`);
  world.check(
    !isAfterFinish || !isFinishedForGood(entry),
    `message ${id} was dealt after it had finished`,
  );
  world.check(
    deal.source !== entry.destination || !wasRemovedBefore(entry, deal.at),
    `message ${id} was dealt after its removal`,
  );
  program.holder.add(deal);
  // One whose subscription has ended may have gone to another before its own frame is written.
  if (!deal.release) {
    checkAgainstEarlier(deal);
    checkReplacement(deal);
    checkConcurrency(deal);
  }
  world.pauses.checkDeal(deal);
  world.ledger.deals.push(deal);

  world.reach("a delayed message arrives", delayMs > 0);
  const { broker } = arrivals.at(-1)!;
  if (isDurable(entry) && outcome === "accepted" && broker < deal.broker) {
    const { ending, clock } = world.broker.ends[broker - 1];
    world.reach(`a message outlasts a ${ending}`);
    world.reach("a delay outlasts a restart", due > clock);
  }
  deals.splice(deals.findLastIndex(({ at }) => at <= deal.at) + 1, 0, deal);
  entry.queuedBy ??= deal;
  if (isAfterFinish) entry.keeper = entry.finishedBy = undefined;
}
