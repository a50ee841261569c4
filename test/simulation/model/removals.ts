// What `remove`, a purge, a replacement or a redrive may have taken from its channel, and surely has.
import { type Entry, isDurable, wasRefused } from "./ledger";
import { forgottenAttempts, freshStarts, possibleRequeues } from "./repeats";

/** A call that takes jobs from a channel: one, those with a key, or else all. */
export interface Removal {
  channel: string;
  entry?: Entry;
  key?: string;
  /** It is a redrive, so what it takes must still arrive. */
  isMove?: boolean;
  calledAt: number;
  /** Both stay undefined if it failed, since it may yet take effect. */
  count?: number;
  endedAt?: number;
}

export function covers({ channel, entry: chosen, key }: Removal, entry: Entry) {
  if (chosen) return chosen === entry;
  return channel === entry.destination && (key === undefined || key === entry.key);
}

/** The removals that may have taken it. */
export function removalsOf(entry: Entry) {
  const arrivedAt = entry.arrivals[0]?.at ?? Infinity;
  return entry.sender.world.ledger.removals.filter(
    (removal) =>
      removal.count !== 0 && (removal.endedAt ?? Infinity) >= arrivedAt && covers(removal, entry),
  );
}

/** A held job gives way to the replacement behind it if it is deferred, or goes back at no cost. */
const mayHaveYielded = (entry: Entry) =>
  entry.deferrals.length > 0 ||
  entry.deals.some(({ handover }) => !handover || handover.wasCutShort) ||
  // No frame shows one that is set aside for a subscriber until its attempt is stored.
  isDurable(entry);

/** The sends that may have swapped it. A repeat of one that had been queued has no second effect. */
export function replacementsOf(entry: Entry) {
  const arrivedAt = entry.arrivals[0]?.at ?? Infinity;
  return entry.sender.world.ledger.withKeyOf(entry).filter((other) => {
    const { replaces, replaced, arrivals, queuedBy } = other;
    if (!replaces || arrivals.length === 0) return false;
    if (arrivals.length === 1 && wasRefused(other)) return false;
    if (arrivals.length === 1 && replaced === false && !mayHaveYielded(entry)) return false;
    return !queuedBy || queuedBy.at >= arrivedAt || possibleRequeues(other) > 0;
  });
}

export const mayHaveBeenRemoved = (entry: Entry) =>
  removalsOf(entry).length + replacementsOf(entry).length > 0;

/** Whether it may have left without reaching anyone. */
export const mayHaveBeenDeleted = (entry: Entry) =>
  removalsOf(entry).some(({ isMove }) => !isMove) || replacementsOf(entry).length > 0;

/** The jobs that had a replacement's key before it was sent. */
export function predecessorsOf(entry: Entry) {
  if (!entry.replaces) return [];
  return entry.sender.world.ledger
    .withKeyOf(entry)
    .filter(({ acceptedAt = Infinity }) => acceptedAt < entry.sentAt);
}

/** Whether it had surely left its channel by then, for good. */
export function wasRemovedBefore(entry: Entry, at: number) {
  const { goneBy } = entry;
  if (!goneBy || goneBy.at >= at || freshStarts(entry) > 0) return false;
  // A call that finds nothing waits for no commit.
  const { ends } = entry.sender.world.broker;
  const mayBeBack = ends.slice(goneBy.broker - 1).some(({ ending }) => ending !== "close");
  return goneBy.isStored || (!mayBeBack && forgottenAttempts(entry) === 0);
}
