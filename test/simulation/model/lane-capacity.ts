// A lane holds no more than its capacity, and a full one refuses or holds back only its own sends.
import type { HeadraceError } from "headrace";
import { channelOf, type Entry, wasRefused } from "./ledger";
import type { Row } from "./peeking";
import { freshStarts, hasLeft, mayForget } from "./repeats";
import type { World } from "./world";

/** For one page of a peek. */
export function checkLanesFit(world: World, rows: Row[]) {
  const capacity = world.scenario.limits.lanes?.capacity;
  // A restart may bring back what had left.
  if (!capacity || world.broker.ends.some(mayForget)) return;
  for (const lane of new Set(rows.map(({ lane }) => lane))) {
    const ids = rows.filter((row) => row.lane === lane).map(({ entry }) => entry.id);
    world.check(!lane || ids.length <= capacity, `the lane ${lane} holds ${ids}`);
  }
}

/** Whether it may have been in its lane, or waiting for room there, at some time since then. */
function mayHaveTakenRoom(entry: Entry, since: number) {
  if (entry.arrivals.length === 0) return false;
  // One that a full disk refuses is in its lane until the commit fails.
  if (wasRefused(entry) && !entry.mayWait && entry.outcome !== "BROKER_FULL") return false;
  return !(hasLeft(entry) && entry.finishedBy!.at < since && freshStarts(entry) === 0);
}

/** Its sender has just had the answer. */
export function checkRoomInLane(entry: Entry, error: HeadraceError | undefined) {
  const { id, lane, destination, sentAt, sender } = entry;
  const { world, machine } = sender;
  const { limits, isRoomy, maxLatencyMs, maxCommitMs } = world.scenario;
  const capacity = limits.lanes?.capacity;
  if (!capacity || !isRoomy || !channelOf(entry) || destination === "latest") return;
  const others = world.ledger.entries.filter(
    (other) => other !== entry && other.destination === destination,
  );
  const rivals = others.filter((other) => other.lane === lane && mayHaveTakenRoom(other, sentAt));
  const mayBeFull = lane !== undefined && rivals.length + entry.arrivals.length > capacity;
  if (error?.code === "CHANNEL_FULL") {
    world.check(mayBeFull, `message ${id} was refused, and its lane had room: ${error.message}`);
    world.reach("a full lane refuses a send");
  }
  if (error || mayBeFull || !sender.wasUndisturbed({ from: sentAt, to: machine.now })) return;
  const promptMs = 4 * (maxLatencyMs + maxCommitMs) + 10;
  world.check(machine.now - sentAt <= promptMs, `message ${id} waited, and its lane had room`);
  world.reach(
    "a send passes one that waits for its lane",
    entry.mayWait &&
      others.some(
        (other) =>
          other.sender === sender &&
          other.sentAt < sentAt &&
          other.outcome === undefined &&
          [...world.pending].some(({ label }) => label.includes(`send ${other.id} `)),
      ),
  );
}
