// A key is queued once while it is in use, and is free again afterwards.
import type { SendResult } from "headrace";
import { type Entry, isDurable, wasRefused } from "./ledger";
import { freshStarts, isFinishedForGood } from "./repeats";
import { SHARED_KEYS } from "./scenario";
import type { World } from "./world";

const sharesKey = (a: Entry, b: Entry) =>
  a !== b && a.key === b.key && a.destination === b.destination && b.arrivals.length > 0;

/** Whether `holder` may have had the key at some time while `send` was at the broker. */
function mayHaveHeldKey(holder: Entry, send: Entry) {
  if (wasRefused(holder)) return false;
  const { broker, clock } = send.arrivals.at(-1)!;
  if (!isDurable(holder) && holder.arrivals.at(-1)!.broker < broker) return false;
  if (!isFinishedForGood(holder)) return true;
  const windowEnd = holder.queuedBy!.clock + holder.sender.world.scenario.dedupeMs;
  return clock <= Math.max(holder.finishedBy!.clock, windowEnd) || holder.arrivals.length > 1;
}

export function recordKeyedResult(entry: Entry, { duplicate }: SendResult) {
  const { id, arrivals } = entry;
  const { world } = entry.sender;
  if (!duplicate) {
    entry.queuedBy ??= { ...world.ledger.moment, broker: arrivals.at(-1)!.broker };
    return;
  }
  const others = world.ledger.entries.filter((other) => sharesKey(entry, other));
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

/** Until when a message that was queued is sure to have held its key. */
function heldUntil(entry: Entry) {
  const windowEnd = entry.arrivals[0].clock + entry.sender.world.scenario.dedupeMs;
  const lastDeal = entry.deals.findLast(({ source }) => source === entry.destination);
  return lastDeal && freshStarts(entry) === 0 ? Math.max(windowEnd, lastDeal.clock) : windowEnd;
}

export function checkKeys(world: World) {
  const queued = world.ledger.entries.filter(
    ({ key, queuedBy }) => key && SHARED_KEYS.includes(key) && queuedBy,
  );
  for (const [index, a] of queued.entries()) {
    for (const b of queued.slice(index + 1).filter((other) => sharesKey(a, other))) {
      if (!isDurable(a) && a.queuedBy!.broker !== b.queuedBy!.broker) continue;
      world.reach("a key is used again");
      world.check(
        a.queuedBy!.clock >= heldUntil(b) || b.queuedBy!.clock >= heldUntil(a),
        `messages ${a.id} and ${b.id} were both queued with one key`,
      );
    }
  }
}
