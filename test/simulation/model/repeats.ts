// The documented ways in which a message may come again. Each is an upper bound.
import type { Ending } from "../world/broker-process";
import { type Entry, isDurable, isOnLosslessChannel, mayHaveExpired } from "./ledger";
import { MAX_DELIVERIES } from "./scenario";

/** For how long a broker knows a repeat of a replacement, at least. */
const REPLACEMENT_MEMORY_MS = 120_000;

/** The ends of the brokers that may have stored it. */
function endsSinceStored(entry: Entry) {
  const { ends } = entry.sender.world.broker;
  return isDurable(entry) ? ends.slice(entry.arrivals[0].broker - 1) : [];
}

export const mayForget = ({ ending, hadFullDisk }: { ending: Ending; hadFullDisk: boolean }) =>
  ending === "power cut" || hadFullDisk;

/** How many restarts may have forgotten an attempt or its outcome. */
export function forgottenAttempts(entry: Entry) {
  return endsSinceStored(entry).filter(mayForget).length;
}

/** Whether a restart may have undone its purge or its drop. */
export function mayHaveBeenRevived(entry: Entry) {
  return !isOnLosslessChannel(entry) && forgottenAttempts(entry) > 0;
}

/** A removal or a purge frees a key at once. */
function mayHaveLostKey(entry: Entry) {
  const { ledger } = entry.sender.world;
  const [first, last] = [entry.arrivals[0].at, entry.arrivals.at(-1)!.at];
  return ledger.removals.some(
    ({ channel, count, calledAt, endedAt = Infinity, key = entry.key, entry: chosen }) =>
      channel === entry.destination &&
      (chosen?.key ?? key) === entry.key &&
      count !== 0 &&
      endedAt >= first &&
      (calledAt <= last || entry.mayWait),
  );
}

/** How many repeats of its send may have found its key free. */
export function possibleRequeues(entry: Entry) {
  const [first, ...repeats] = entry.arrivals;
  if (repeats.length === 0) return 0;
  const dedupeMs = entry.replaces ? REPLACEMENT_MEMORY_MS : entry.sender.world.scenario.dedupeMs;
  const mayBeFreed = !entry.replaces && mayHaveLostKey(entry);
  return repeats.filter(
    ({ broker, clock }) =>
      mayBeFreed ||
      clock - first.clock >= dedupeMs ||
      (broker !== first.broker && !isDurable(entry)),
  ).length;
}

/** A repeat goes behind what had arrived before it. */
export function wasRepeatedAfter({ arrivals }: Entry, other: Entry) {
  return arrivals.length > 1 && other.arrivals[0].at < arrivals.at(-1)!.at;
}

/** On a durable channel, a message is set aside for a subscriber until its attempt is stored. */
function departuresSinceStored(entry: Entry) {
  if (!isDurable(entry)) return [];
  return entry.sender.world.ledger.departures.filter(
    ({ source, at }) => source === entry.destination && at >= entry.arrivals[0].at,
  );
}

/** Whether it may have been set aside for a subscriber that left while `later` went to another. */
export function mayHaveBeenPassedOver(entry: Entry, later: Entry) {
  // What was set aside at a restart waits for its worker, and the others do not.
  const { reclaimMs } = entry.sender.world.scenario;
  const isAfterRestart = later.deals.some(({ broker }) => broker > entry.arrivals[0].broker);
  if (isDurable(entry) && reclaimMs > 0 && isAfterRestart) return true;
  // A removal takes back all that is set aside for the subscriber of its job.
  const wasTakenBack = entry.sender.world.ledger.removals.some(
    ({ channel, count, calledAt, endedAt = Infinity }) =>
      channel === entry.destination &&
      count !== 0 &&
      endedAt >= entry.arrivals[0].at &&
      later.deals.some(({ at }) => calledAt <= at),
  );
  if (isDurable(entry) && wasTakenBack) return true;
  return departuresSinceStored(entry).some(
    (left) =>
      left.isBreak ||
      later.deals.some(({ commits }) => left.commits <= commits && left.commits >= commits - 2),
  );
}

/** Whether a subscriber without `ack` may have taken it down with its link. */
export function mayHaveGoneWithoutAck(entry: Entry) {
  const breaks = departuresSinceStored(entry).filter(({ isBreak }) => isBreak);
  return [...entry.deals, ...breaks].some(({ ack }) => !ack);
}

/** A crash or a break can use up an attempt that no subscriber saw. */
export function mayHaveFailedForGood(entry: Entry) {
  const breaks = departuresSinceStored(entry).filter(({ isBreak, ack }) => isBreak && ack);
  const unseen = endsSinceStored(entry).length + breaks.length;
  const attempts = Math.max(0, ...entry.deals.map(({ attempt }) => attempt)) + unseen;
  const mayHaveFailed = unseen > 0 || entry.deals.some(({ ack }) => ack);
  return (
    mayHaveFailed && (attempts >= MAX_DELIVERIES || entry.wasGivenUpOn || mayHaveExpired(entry))
  );
}

/** How many redrives may have put it back where it failed. */
export function possibleRedrives(entry: Entry) {
  if (entry.kind !== "channel" || entry.arrivals.length === 0) return 0;
  const { length } = entry.sender.world.ledger.redrives.filter(
    ({ to, moved, endedAt = Infinity }) => !to && moved !== 0 && endedAt >= entry.arrivals[0].at,
  );
  return length > 0 && mayHaveFailedForGood(entry) ? length : 0;
}

/** How often it may have begun again from its first attempt. */
export const freshStarts = (entry: Entry) => possibleRedrives(entry) + possibleRequeues(entry);

/**
 * A power cut or a full disk can undo an acknowledgement that has reached the broker. A kill can only
 * if the worker is not back in time to repeat it.
 */
export function isFinishedForGood(entry: Entry) {
  const { finishedBy } = entry;
  if (!finishedBy || possibleRequeues(entry) > 0) return false;
  const ends = entry.sender.world.broker.ends.slice(finishedBy.broker - 1);
  if (ends.length === 0 || !isDurable(entry)) return true;
  if (ends[0].ending === "close" && !ends[0].hadFullDisk) return true;
  return !ends.some(mayForget) && !finishedBy.isLate && !finishedBy.deal.isInDoubt;
}

/** It has finished, and no broker can be holding it until its worker repeats the acknowledgement. */
export function hasLeft(entry: Entry) {
  if (!isFinishedForGood(entry)) return false;
  const { broker, deal } = entry.finishedBy!;
  const end = entry.sender.world.broker.ends[broker - 1];
  return !end || !isDurable(entry) || end.ending === "close" || !!deal.isStored;
}
