// Which message starts next: a lane's in order, the highest priority first, lanes in turn, and none late.
import { overlap, type Period } from "../world/scheduler";
import type { Entry } from "./ledger";
import { forgottenAttempts, freshStarts, wasRepeatedAfter } from "./repeats";
import type { Subscriber } from "./subscribing";
import { isBefore, type Start, Timeline } from "./timeline";
import type { World } from "./world";

const priorityOf = ({ entry }: Start) => entry.priority ?? 0;

/** Whether `entry` was ahead of `other` in their lane from the start. */
function wasSentAhead(entry: Entry, other: Entry) {
  return (
    entry.sender === other.sender &&
    entry.id < other.id &&
    (entry.delayMs ?? 0) <= (other.delayMs ?? 0) &&
    // A replacement may have the place of an older job.
    !other.replaces &&
    !wasRepeatedAfter(entry, other)
  );
}

/** With `lanes.concurrency: 1`, nothing passes a message until it has left. */
function checkOrder(world: World, timeline: Timeline, start: Start, earlier: Start[]) {
  const { entry, deal } = start;
  if (!timeline.keepsOrder(entry) || freshStarts(entry) + forgottenAttempts(entry) > 0) return;
  const own = earlier.filter(({ queue }) => queue === start.queue);
  const attempt = own.find((other) => other.entry === entry);
  const passed = own.find(
    (other) =>
      other.entry !== entry &&
      ((attempt && isBefore(attempt, other)) || wasSentAhead(entry, other.entry)),
  );
  world.check(
    !passed,
    `message ${passed?.entry.id} passed ${entry.id} in its lane at ${passed?.deal.at}`,
  );

  const last = own.at(-1);
  const isAwaited = () =>
    timeline.starts.some(
      (other) =>
        other.queue === start.queue &&
        other.to > start.to &&
        other.entry !== entry &&
        (other.entry.acceptedBy ?? Infinity) < last!.to,
    );
  world.reach(
    "a lane keeps its order through a restart",
    !!last && last.deal.broker < deal.broker && entry.queuedBy!.broker < deal.broker,
  );
  if (last?.entry !== entry || !last.deal.handover || !isAwaited()) return;
  world.reach("a lane waits for a retry", deal.attempt > last.deal.attempt);
  world.reach("a lane waits for a deferral", last.deal.deferredUntil !== undefined);
}

/** `waiting` were ready before it was chosen, and were chosen after it. */
function checkPriority(world: World, timeline: Timeline, start: Start, waiting: Start[]) {
  const { entry, deal } = start;
  // That it started shows that its own lane had room.
  const couldStart = (other: Start) =>
    other.entry.lane === entry.lane || timeline.hadRoom(other, "lane", start);
  const urgent = waiting.find(
    (other) => priorityOf(other) > priorityOf(start) && couldStart(other),
  );
  world.check(
    !urgent,
    `message ${entry.id} started at ${deal.at}, before the urgent ${urgent?.entry.id}`,
  );
  world.reach(
    "a higher priority goes first",
    waiting.some((other) => priorityOf(other) < priorityOf(start) && other.entry.id < entry.id),
  );
}

/** Between two turns of one lane, each other of that priority that could start has had one. */
function checkFairness(world: World, timeline: Timeline, start: Start, waiting: Start[]) {
  const { starts } = timeline;
  const last = starts.findLast((other) => other.queue === start.queue && isBefore(other, start));
  if (last?.deal.broker !== start.deal.broker) return;
  const period = { from: last.from, to: start.to };
  if (!timeline.isKnown(period)) return;
  const served = new Set(
    starts
      .filter((other) => !isBefore(other, last) && !isBefore(start, other))
      .map(({ queue }) => queue),
  );
  const peers = waiting.filter(
    (other) => priorityOf(other) === priorityOf(start) && other.readyBy < last.from,
  );
  const skipped = peers.find(
    (other) => !served.has(other.queue) && timeline.hadRoom(other, "lane", period),
  );
  world.check(
    !skipped,
    `messages ${last.entry.id} and ${start.entry.id} started by ${start.deal.at}, and ${skipped?.entry.id} had no turn`,
  );
  world.reach(
    "lanes take turns",
    peers.some(({ queue }) => queue !== start.queue),
  );
}

/** Whether a handler could have taken a message all that time, which is true time. */
function wasIdle(subscriber: Subscriber, period: Period, { starts }: Timeline) {
  const { program, kind, options, registeredAt, isLive } = subscriber;
  const handovers = starts.flatMap(({ deal: { handover } }) =>
    handover?.subscriber === subscriber ? [handover] : [],
  );
  const busy = handovers.map(({ deal, endedAt = Infinity }) => ({
    from: deal.readAt!,
    to: endedAt,
  }));
  return (
    kind === "handler" &&
    // What gathers for a batch may expire or be removed, and so never show as its work.
    !options.waitMs &&
    registeredAt < period.from &&
    (isLive || busy.some(({ from }) => from > period.to)) &&
    !busy.some((other) => overlap(other, period)) &&
    program.wasUndisturbed(period)
  );
}

/** While nothing starts, room only grows. So it is enough to look at the time just before each start. */
function checkPrompt(world: World, timeline: Timeline, start: Start, earlier: Start[]) {
  const { maxLatencyMs, maxCommitMs, hasDataDir, hasLittleMemory } = world.scenario;
  const { channel, starts } = timeline;
  const promptMs = 4 * maxLatencyMs + (hasDataDir ? 4 * maxCommitMs : 0) + 10;
  const period = { from: start.from - promptMs, to: start.from - 1 };
  // A backlog on disk may take many reads.
  if (hasLittleMemory || (earlier.at(-1)?.to ?? 0) >= period.from) return;
  const offset = start.deal.at - start.deal.clock;
  const trueTime = { from: period.from + offset, to: start.deal.at };
  if (!timeline.isKnown(period) || world.pauses.during(channel, trueTime) !== false) return;
  const ready = starts.filter(({ readyBy, from }) => readyBy < period.from && from > period.to);
  const idle =
    ready.length > 0 &&
    world.programs
      .flatMap(({ subscribers }) => subscribers)
      .find((other) => other.source === channel && wasIdle(other, trueTime, timeline));
  if (!idle) return;
  const late = ready.find(
    (other) =>
      timeline.hadRoom(other, "channel", period) && timeline.hadRoom(other, "lane", period),
  );
  world.check(
    !late,
    `message ${late?.entry.id} waited until ${start.deal.at}, and ${idle.name} was idle`,
  );
  world.reach("an idle worker waits for a limit");
}

export function checkTurns(world: World) {
  for (const { name } of world.scenario.channels) {
    const timeline = new Timeline(world, name);
    for (const [index, start] of timeline.starts.entries()) {
      const earlier = timeline.starts.slice(0, index);
      checkOrder(world, timeline, start, earlier);
      checkPrompt(world, timeline, start, earlier);
      if (!timeline.isKnown(start)) continue;
      const waiting = new Map<string, Start>();
      for (const other of timeline.starts.slice(index + 1)) {
        const longest = waiting.get(other.queue)?.readyBy ?? start.from;
        if (other.readyBy < longest && isBefore(start, other)) waiting.set(other.queue, other);
      }
      checkPriority(world, timeline, start, [...waiting.values()]);
      checkFairness(world, timeline, start, [...waiting.values()]);
    }
  }
}
