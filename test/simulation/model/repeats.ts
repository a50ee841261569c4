// The documented ways in which a message may come again. Each is an upper bound.
import { type Entry, isDurable, isOnLosslessChannel, mayHaveExpired } from "./ledger";
import { MAX_DELIVERIES } from "./scenario";

/** The ends of the brokers that may have stored it. */
function endsSinceStored(entry: Entry) {
  const { ends } = entry.sender.world.broker;
  return isDurable(entry) ? ends.slice(entry.arrivals[0].broker - 1) : [];
}

export const mayHaveBeenReloaded = (entry: Entry) => endsSinceStored(entry).length > 0;

/** How often a restart may have brought it back to this attempt. */
export function forgottenAttempts(entry: Entry, attempt: number) {
  return endsSinceStored(entry).filter(
    ({ ending, hadFullDisk }) =>
      ending === "power cut" || hadFullDisk || (ending === "close" && attempt === MAX_DELIVERIES),
  ).length;
}

/** Whether a restart may have undone its purge or its drop. */
export function mayHaveBeenRevived(entry: Entry) {
  return !isOnLosslessChannel(entry) && forgottenAttempts(entry, 1) > 0;
}

/** How many repeats of its send may have found its key free. */
export function possibleRequeues(entry: Entry) {
  const [first, ...repeats] = entry.arrivals;
  const { dedupeMs } = entry.sender.world.scenario;
  return repeats.filter(
    ({ broker, clock }) =>
      clock - first.clock >= dedupeMs || (broker !== first.broker && !isDurable(entry)),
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

/** Only a crash or a full disk can undo an acknowledgement that has reached the broker. */
export function isFinishedForGood(entry: Entry) {
  if (!entry.finishedBy || possibleRequeues(entry) > 0) return false;
  const end = entry.sender.world.broker.ends[entry.finishedBy.broker - 1];
  return !end || !isDurable(entry) || (end.ending === "close" && !end.hadFullDisk);
}
