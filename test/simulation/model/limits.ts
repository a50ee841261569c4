// No more messages run or start than a channel's rule allows, over all of its workers.
import { isFirm } from "./holder";
import { type Deal, type Handover, isDurable } from "./ledger";
import type { Row } from "./peeking";
import { removalsOf } from "./removals";
import { mayForget } from "./repeats";
import { HOLDING_CHANNELS, type Limits, limitsStarts, LONG_TTL_MS } from "./scenario";

/** The limits of a channel or of one lane, and which of the channel's deals count against them. */
export interface Scope extends Pick<Limits, "concurrency" | "rate"> {
  owner: "channel" | "lane";
  covers(deal: Deal): boolean;
}

const isUnderRule = ({ entry, source }: Deal) =>
  entry.kind !== "request" && !source.startsWith("room.") && !HOLDING_CHANNELS.includes(source);

/** Those that a deal counts against. */
export function scopesOf(deal: Deal): Scope[] {
  const { entry, source, program } = deal;
  const { limits } = program.world.scenario;
  if (!limitsStarts(limits) || !isUnderRule(deal)) return [];
  const isOnChannel = (other: Deal) => other.source === source;
  const isInLane = (other: Deal) => isOnChannel(other) && other.entry.lane === entry.lane;
  const channel: Scope = { ...limits, owner: "channel", covers: isOnChannel };
  return entry.lane ? [channel, { ...limits.lanes, owner: "lane", covers: isInLane }] : [channel];
}

/** Whether it surely took up a slot when `deal` was made. */
function wasRunningAt(other: Deal, deal: Deal) {
  const { entry, at, reclaimedAt = at, wasInDoubt } = other;
  if (!isFirm(other) || reclaimedAt > deal.at) return false;
  // Its slot may have been set aside for another before its worker was back.
  if (wasInDoubt && isDurable(entry)) return false;
  // These free a slot before its worker is told.
  return entry.lateAcks + removalsOf(entry).length === 0;
}

export function checkConcurrency(deal: Deal) {
  const { world } = deal.program;
  for (const { owner, concurrency, covers } of scopesOf(deal)) {
    if (!concurrency) continue;
    const running = world.ledger.deals.filter(
      (other) => covers(other) && wasRunningAt(other, deal),
    );
    world.check(
      running.length < concurrency,
      `message ${deal.entry.id} was dealt while its ${owner} ran ${running.map(({ entry }) => entry.id)}`,
    );
    if (running.length + 1 < concurrency) continue;
    world.reach(`a ${owner}'s concurrency is reached`);
    world.reach(
      "a job from before a restart takes up concurrency",
      world.ledger.deals.some(
        (other) =>
          covers(other) &&
          (other.reclaimedAt ?? 0) > (deal.entry.acceptedAt ?? Infinity) &&
          other.broker < deal.broker,
      ),
    );
  }
}

/** For one that has reached an application, since any other may be refunded. */
export function checkRates(deal: Deal) {
  const { world } = deal.program;
  for (const { owner, rate, covers } of scopesOf(deal)) {
    if (!rate) continue;
    const starts = world.ledger.deals
      .filter((other) => Math.abs(other.clock - deal.clock) < rate.perMs)
      .filter((other) => other.handover && covers(other))
      .sort((a, b) => a.clock - b.clock);
    for (const last of starts.slice(starts.indexOf(deal))) {
      const counted = starts.filter(
        (other) =>
          other.clock <= last.clock &&
          other.clock > last.clock - rate.perMs &&
          isRememberedAt(other, last),
      );
      world.check(
        counted.length <= rate.max,
        `a ${owner} started ${counted.map(({ entry }) => entry.id)} in ${last.clock - counted[0].clock} ms`,
      );
      if (counted.length < rate.max) continue;
      world.reach(`a ${owner}'s rate is reached`);
      world.reach("a start from before a restart takes up a rate", counted[0].broker < last.broker);
    }
  }
}

function isRememberedAt({ broker, entry, program }: Deal, later: Deal) {
  const ends = program.world.broker.ends.slice(broker - 1, later.broker - 1);
  return broker === later.broker || (isDurable(entry) && !ends.some(mayForget));
}

/** A limit counts a start when the broker deals it, so the application must get it at once. */
export function checkNotFetchedAhead({ subscriber, deal, startedAt }: Handover) {
  if (scopesOf(deal).length === 0) return;
  const { program, name, kind, options, registeredAt } = subscriber;
  const { concurrency = 1, max = 1, waitMs = 0 } = options;
  const readAt = deal.readAt!;
  const deals = [...deal.registration.deals.values()];
  const mayExpire = ({ entry }: Deal) => entry.ttlMs < LONG_TTL_MS;
  const fetched = deals.filter(
    (other) => other.readAt && !other.handover && !other.release && !mayExpire(other),
  );
  program.world.check(
    kind !== "handler" || fetched.length <= concurrency * max,
    `${name} has fetched ${fetched.map(({ entry }) => entry.id)} ahead`,
  );

  // A handler is not called before its subscription is confirmed.
  const waitedMs = startedAt - Math.max(readAt, Math.min(registeredAt, startedAt));
  if (waitedMs <= waitMs || !program.wasUndisturbed({ from: readAt, to: startedAt })) return;
  // A client asks for the broker's time before it drops what seems to have expired.
  const mayAwaitClock = deals.some((other) => other.readAt! > readAt - 1000 && mayExpire(other));
  program.world.check(mayAwaitClock, `${name} fetched ${deal.entry.id} ${waitedMs} ms ahead`);
}

/** A peek blames only a pause or a limit that there is. */
export function checkHeldBack({ entry, state, heldBackBy }: Row, calledAt: number) {
  const { world } = entry.sender;
  const { concurrency, rate, lanes } = world.scenario.limits;
  const isPaused = world.pauses.during(entry.destination, { from: calledAt, to: Infinity });
  const isPossible = {
    none: !isPaused || state !== "queued" || entry.replaces || entry.deals.length > 0,
    pause: isPaused !== false,
    concurrency,
    rate,
    "lanes.concurrency": entry.lane && lanes?.concurrency,
    "lanes.rate": entry.lane && lanes?.rate,
  }[heldBackBy ?? "none"];
  world.check(
    !!isPossible && (!heldBackBy || state === "queued"),
    `message ${entry.id} is ${state}, and held back by ${heldBackBy}`,
  );
  if (heldBackBy) world.reach(`a peek shows what ${heldBackBy} holds back`);
}
