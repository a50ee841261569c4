// A dead letter says truly why it failed, and each is accounted for.
import type { Failure, Stats } from "headrace";
import { type Entry, mayHaveExpired } from "./ledger";
import type { Removal } from "./removals";
import { DEAD_LETTERS, MAX_DELIVERIES, SET_ASIDE } from "./scenario";
import type { World } from "./world";

function isTrue(entry: Entry, { channel, reason, deliveries }: Failure) {
  if (entry.kind === "channel" && channel !== entry.destination) return false;
  if (reason === "attempts") return deliveries === MAX_DELIVERIES;
  if (reason === "final") return entry.wasGivenUpOn === true;
  return reason === "expired" && deliveries > 0 && mayHaveExpired(entry);
}

/** For a message that was found on `source`. */
export function checkFailureOf(entry: Entry, source: string, failure: Failure | undefined) {
  const { world } = entry.sender;
  world.check(
    source === DEAD_LETTERS ? failure !== undefined && isTrue(entry, failure) : !failure,
    `message ${entry.id} on ${source} has the failure ${JSON.stringify(failure)}`,
  );
  if (failure && failure.reason !== "unreadable")
    world.reach(`a dead letter for "${failure.reason}"`);
}

/** Once the run has drained. Counters start again with each broker. */
export function checkDeadLettersCounted(world: World, { deadLettered }: Stats) {
  const { entries, redrives, removals } = world.ledger;
  if (world.broker.starts > 1 || redrives.some(({ moved }) => moved === undefined)) return;
  if (removals.some(({ entry, count }) => entry && count === undefined)) return;
  const taken = (isWanted: (removal: Removal) => boolean | undefined) =>
    removals.filter(isWanted).reduce((sum, { count }) => sum + count!, 0);
  const handovers = entries.flatMap(({ handovers }) => handovers);
  const readFrom = (name: string) =>
    handovers.filter(({ subscriber }) => subscriber.source === name).length;
  const movedTo = (name: string | undefined) =>
    redrives.reduce((sum, { to, moved }) => sum + (to === name ? moved! : 0), 0);
  world.check(
    readFrom(SET_ASIDE) === movedTo(SET_ASIDE) + taken(({ isMove }) => isMove),
    `${movedTo(SET_ASIDE)} dead letters were set aside, and ${readFrom(SET_ASIDE)} found there`,
  );
  const found =
    readFrom(DEAD_LETTERS) +
    movedTo(SET_ASIDE) +
    movedTo(undefined) +
    taken(({ channel }) => channel === DEAD_LETTERS);
  // A late acknowledgement finishes a dead letter too.
  const lateAcks = entries.reduce((sum, entry) => sum + entry.lateAcks, 0);
  world.check(
    found <= deadLettered && deadLettered <= found + lateAcks,
    `${found} of ${deadLettered} dead letters were found`,
  );
  world.reach("redriven dead letters add up", movedTo(SET_ASIDE) + movedTo(undefined) > 0);
}
