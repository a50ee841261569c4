// A job runs in one place at a time, and a worker whose attempt has ended is told by its signal.
import type { HeadraceError } from "headrace";
import { queueOf } from "./handovers";
import type { Deal, Entry, Handover } from "./ledger";
import type { Program } from "./program";
import { mayHaveBeenRemoved, predecessorsOf, wasRemovedBefore } from "./removals";
import { freshStarts, possibleRequeues } from "./repeats";
import { HOLDING_CHANNELS } from "./scenario";

/** Its application is at work on it, and has not been told to stop. */
const isRunning = ({ endedAt, deal, message }: Handover) =>
  endedAt === undefined && deal.ack && !message.signal.aborted;

/** The broker may have ended this attempt while its worker was cut off or blocked. */
function mayBeUnaware({ isInDoubt, timesOutAt, at, program, release }: Deal) {
  const { world } = program;
  // A call that waits for the disk holds up the ops that restart a timeout.
  if (world.scenario.hasDataDir && release?.by === "timeout") return true;
  const wasDisturbed = Math.max(world.calmAt, program.blockedUntil) >= at;
  return !!isInDoubt || (wasDisturbed && world.broker.machine.clock >= timesOutAt);
}

/** Why the job is no longer this worker's, if the broker has had the chance to say so. */
function findEnd(entry: Entry, deal: Deal) {
  const { heardUpTo } = deal.program.holder;
  if (entry.kind !== "channel" || possibleRequeues(entry) > 0) return undefined;
  // Without `ack`, what the broker has forgotten exists only in the client.
  if (!deal.ack && deal.wasInDoubt) return undefined;
  if (deal.source === entry.destination && wasRemovedBefore(entry, heardUpTo)) return "was removed";
  const later = entry.deals.slice(entry.deals.indexOf(deal) + 1);
  // A reclaim may take back what another worker had fetched, or what a power cut has forgotten.
  // The frames of one turn are not written in the order of their deals.
  const isNews = ({ at }: Deal) => at < heardUpTo && at > (deal.reclaimedAt ?? deal.at);
  return later.some(isNews) ? "was dealt again" : undefined;
}

export function checkStart(entry: Entry, { subscriber, deal, message }: Handover) {
  const { world } = subscriber.program;
  const end = findEnd(entry, deal);
  // A promise that was resolved by one frame reacts only after the others that came with it.
  const wasTakenBefore = subscriber.kind !== "handler" && (!deal.ack || message.signal.aborted);
  world.check(!end || wasTakenBefore, `${subscriber.name} started ${entry.id}, which ${end}`);
  if (mayBeUnaware(deal)) return;
  const isRival = (other: Handover) =>
    queueOf(other.subscriber) === queueOf(subscriber) &&
    isRunning(other) &&
    !mayBeUnaware(other.deal);

  const hasCopies =
    possibleRequeues(entry) > 0 ||
    (entry.kind === "group" && HOLDING_CHANNELS.includes(subscriber.source));
  // A removal frees the key before the worker can hear of it.
  const old = predecessorsOf(entry).filter(
    (old) => freshStarts(old) === 0 && !old.deals.some(({ release }) => release?.by === "removal"),
  );
  const others = subscriber.source === entry.destination && freshStarts(entry) === 0 ? old : [];
  for (const other of hasCopies ? [] : [entry, ...others]) {
    const rival = other.handovers.find(isRival);
    world.check(
      !rival || (other !== entry && mayHaveBeenRemoved(other) && world.calmAt >= rival.deal.at),
      `${subscriber.name} started ${entry.id} while ${rival?.subscriber.name} ran ${other.id}`,
    );
  }
  const wasRunning = ({ endedAt = 0, startedAt, deal }: Handover) =>
    deal.ack && startedAt < entry.sentAt && endedAt > entry.arrivals[0].at;
  world.reach(
    "a replacement waits for a running job",
    others.some(({ handovers }) => handovers.some(wasRunning)),
  );
  world.reach(
    "a job starts again beside a signalled attempt",
    entry.handovers.some(({ endedAt, deal }) => deal.ack && endedAt === undefined),
  );
}

/** A signal aborts only for one of the documented reasons. */
function checkReason(entry: Entry, handover: Handover) {
  const { subscriber, deal, startedAt, message } = handover;
  const { program, options, isEnding, kind } = subscriber;
  const { world, machine } = program;
  const { code, message: text } = message.signal.reason as HeadraceError;
  let isTrue;
  if (code === "TIMEOUT") {
    isTrue = machine.now - startedAt >= options.ackTimeoutMs! || mayBeUnaware(deal);
    world.reach("a signal for a timeout");
  } else if (text.includes("removed or purged")) {
    isTrue = mayHaveBeenRemoved(entry) || !deal.registration.isShared;
    world.reach("a signal for a removal");
  } else if (text.includes("could not be reclaimed")) {
    isTrue = deal.wasInDoubt || !!deal.release;
    world.reach("a signal for a job that was not reclaimed");
    world.reach(
      "a restart with reclaimMs of 0 ends an attempt",
      world.scenario.hasDataDir &&
        world.scenario.reclaimMs === 0 &&
        deal.broker < world.broker.starts,
    );
  } else if (text.includes("client closed")) {
    isTrue = handover.wasCutShort = program.state !== "open";
  } else {
    isTrue = kind === "loop" && (isEnding || options.ttlMs !== undefined);
  }
  world.check(!!isTrue, `${subscriber.name}'s signal for ${entry.id} said: ${text}`);
}

/** The application is done with it. */
export function recordEnd(entry: Entry, handover: Handover) {
  const { subscriber, deal, message } = handover;
  const { world, machine } = subscriber.program;
  handover.endedAt = machine.now;
  if (!deal.ack) return;
  handover.wasSignalled = message.signal.aborted;
  if (handover.wasSignalled) return checkReason(entry, handover);
  const end = findEnd(entry, deal);
  world.check(!end, `${subscriber.name} got no signal for ${entry.id}, which ${end}`);
}

/** The broker's timer has ended it. A worker that nothing held up has been signalled by its own. */
export function checkTimedOutFirst({ handover, entry, program, at }: Deal) {
  const { world } = program;
  const mayBeHeldUp =
    world.scenario.hasDataDir || Math.max(world.calmAt, program.blockedUntil) >= at;
  if (!handover || mayBeHeldUp) return;
  world.check(!isRunning(handover), `${program.name} ran ${entry.id} past its timeout unawares`);
}

/** A `close` that has returned leaves no attempt running unawares. */
export function checkCutShort({ world, holder, name }: Program) {
  for (const { deals } of holder.registrations.values()) {
    for (const { handover, entry, ack } of deals.values()) {
      if (!handover || !ack || handover.endedAt !== undefined) continue;
      world.check(!isRunning(handover), `${name} closed, and did not signal ${entry.id}`);
      handover.wasCutShort ||= String(handover.message.signal.reason).includes("client closed");
    }
  }
}
