// A key is queued once while it is in use, and is free again afterwards.
import type { ReplaceResult, SendResult } from "headrace";
import { type Entry, isDurable, wasRefused } from "./ledger";
import { mustStillWait } from "./peeking";
import { mayHaveBeenRemoved, predecessorsOf, removalsOf } from "./removals";
import { freshStarts, hasLeft, possibleRequeues } from "./repeats";
import type { World } from "./world";

const rivalsOf = (entry: Entry) =>
  entry.sender.world.ledger.withKeyOf(entry).filter(({ arrivals }) => arrivals.length > 0);

/** Whether `holder` may have had the key at some time while `send` was at the broker. */
function mayHaveHeldKey(holder: Entry, send: Entry) {
  if (wasRefused(holder)) return false;
  const { broker, clock } = send.arrivals.at(-1)!;
  if (!isDurable(holder) && holder.arrivals.at(-1)!.broker < broker) return false;
  if ((holder.keyFreedAt ?? Infinity) < send.sentAt && freshStarts(holder) === 0) return false;
  if (!hasLeft(holder) || holder.finishedBy!.broker < broker) return true;
  const { delayMs = 0, queuedBy, sender } = holder;
  const windowEnd = queuedBy!.clock + delayMs + sender.world.scenario.dedupeMs;
  return clock <= Math.max(holder.finishedBy!.clock, windowEnd) || holder.arrivals.length > 1;
}

export function recordKeyedResult(entry: Entry, { duplicate }: SendResult) {
  const { id, arrivals } = entry;
  const { world } = entry.sender;
  if (!duplicate) {
    const isFreed = ({ keyFreedAt = Infinity }: Entry) => keyFreedAt < entry.sentAt;
    const isInWindow = ({ arrivals: [first] }: Entry) =>
      first.clock + world.scenario.dedupeMs > world.broker.machine.clock;
    if (rivalsOf(entry).some((other) => isFreed(other) && isInWindow(other)))
      world.reach(`a ${entry.destination === "purged" ? "purge" : "removal"} frees a key`);
    entry.queuedBy ??= { ...world.ledger.moment, broker: arrivals.at(-1)!.broker };
    return;
  }
  const others = rivalsOf(entry);
  const isRepeat = arrivals.length > 1;
  world.check(
    isRepeat || others.some((other) => mayHaveHeldKey(other, entry)),
    `message ${id} was called a duplicate, and its key was free`,
  );
  // With no other, it is its own first try that was queued.
  if (others.length > 0) entry.outcome = "duplicate";
  world.reach("a key is in use", !isRepeat);
  if (others.length > 0 || !isRepeat) return;
  const hasRestarted = arrivals[0].broker < arrivals.at(-1)!.broker;
  world.reach(`a repeat finds its key after a ${hasRestarted ? "restart" : "lost link"}`);
}

/** A replacement is a duplicate only of its own first try, or of a later one from its client. */
export function recordReplacement(entry: Entry, { duplicate, replaced }: ReplaceResult) {
  const { id, arrivals, sender } = entry;
  const { world } = sender;
  const isRepeat = arrivals.length > 1;
  if (duplicate) {
    const isOvertaken = rivalsOf(entry).some(
      (other) => other.replaces && other.sender === sender && other.id > id,
    );
    world.check(isRepeat || isOvertaken, `replacement ${id} was called a duplicate`);
    if (isOvertaken) entry.outcome = "duplicate";
    return world.reach("a repeated replacement is known", isRepeat && !isOvertaken);
  }
  world.check(
    !entry.queuedBy || entry.queuedBy.at >= arrivals.at(-1)!.at || possibleRequeues(entry) > 0,
    `replacement ${id} was queued twice`,
  );
  entry.queuedBy ??= { ...world.ledger.moment, broker: arrivals.at(-1)!.broker };
  entry.replaced = replaced;
  world.reach("a waiting job is replaced", replaced);
  world.check(!replaced || rivalsOf(entry).length > 0 || isRepeat, `${id} replaced nothing`);
  if (replaced || isRepeat || isDurable(entry)) return;
  const missed = predecessorsOf(entry).find(
    (old) => !old.deals.length && mustStillWait(old) && world.scenario.faults === "none",
  );
  world.check(!missed, `replacement ${id} left ${missed?.id} waiting`);
}

/** Until when a message that was queued is sure to have held its key. */
function heldUntil(entry: Entry) {
  const lastDeal = entry.deals.findLast(({ source }) => source === entry.destination);
  const due = entry.arrivals[0].clock + (lastDeal ? (entry.delayMs ?? 0) : 0);
  const windowEnd = due + entry.sender.world.scenario.dedupeMs;
  return lastDeal && freshStarts(entry) === 0 ? Math.max(windowEnd, lastDeal.clock) : windowEnd;
}

/** Whether its key may have been freed, or have passed to a replacement, before `other` was queued. */
function mayHaveGivenWay(entry: Entry, other: Entry) {
  const { at } = other.queuedBy!;
  const isBetween = ({ calledAt }: { calledAt: number }) => calledAt <= at;
  if (other.replaces) return at >= entry.arrivals[0].at;
  const heirs = rivalsOf(entry).filter(
    ({ replaces, arrivals }) => replaces && arrivals[0].at <= at,
  );
  const mayBeSwapped = heirs.length > 0 && mayHaveBeenRemoved(entry);
  const holders = [entry, ...rivalsOf(entry)];
  return (
    mayBeSwapped ||
    holders.some((holder) =>
      removalsOf(holder).some(
        (removal) => isBetween(removal) && (removal.endedAt ?? Infinity) >= entry.arrivals[0].at,
      ),
    )
  );
}

export function checkKeys(world: World) {
  for (const a of world.ledger.entries.filter(({ key, queuedBy }) => key && queuedBy)) {
    for (const b of rivalsOf(a).filter(({ id, queuedBy }) => id > a.id && queuedBy)) {
      if (!isDurable(a) && a.queuedBy!.broker !== b.queuedBy!.broker) continue;
      world.reach("a key is used again");
      world.check(
        a.queuedBy!.clock >= heldUntil(b) ||
          b.queuedBy!.clock >= heldUntil(a) ||
          mayHaveGivenWay(a, b) ||
          mayHaveGivenWay(b, a),
        `messages ${a.id} and ${b.id} were both queued with one key`,
      );
    }
  }
}
