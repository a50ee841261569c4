// The promises that can be checked only when a run has drained.
import type { Stats } from "headrace";
import { checkDeadLettersCounted } from "./dead-letters";
import { queueOf } from "./handovers";
import { checkKeys } from "./keys";
import {
  type Entry,
  channelOf,
  isConsumed,
  isDurable,
  isOnLosslessChannel,
  mayHaveExpired,
  wasRefused,
} from "./ledger";
import type { Program } from "./program";
import { mayHaveBeenDeleted, mayHaveBeenRemoved } from "./removals";
import { forgottenAttempts, freshStarts, mayHaveGoneWithoutAck, possibleRedrives } from "./repeats";
import { HOLDING_CHANNELS } from "./scenario";
import { checkTurns } from "./turns";
import type { World } from "./world";

export function checkCounters(world: World, stats: Stats) {
  const { accepted, queued, inFlight, consumed, expired, dropped, purged, deadLettered } = stats;
  const sum = queued + inFlight + consumed + expired + dropped + purged;
  world.check(accepted === sum, `the counters do not add up: ${JSON.stringify(stats)}`);
  const mayHaveLoaded = world.scenario.hasDataDir && world.broker.starts > 1;
  world.check(
    deadLettered <= stats.delivered || mayHaveLoaded,
    "more was dead-lettered than dealt",
  );
  world.check(stats.protocolErrors === 0, "the broker saw a protocol error");
}

class Audit {
  private readonly keptAllLinks: boolean;

  constructor(
    private readonly world: World,
    private readonly stats: Stats,
  ) {
    this.keptAllLinks = stats.clientsLost === 0 && world.broker.starts === 1;
  }

  run() {
    const { world, stats } = this;
    const abrupt = world.programs.reduce(
      (sum, { leftAbruptly, mayHaveMissedWelcome }) => sum + +leftAbruptly + +mayHaveMissedWelcome,
      0,
    );
    world.check(
      world.scenario.faults === "all" || stats.clientsLost <= abrupt,
      "the broker ended a link",
    );
    for (const entry of world.ledger.entries) {
      this.checkFailure(entry);
      if (entry.kind === "request") continue;
      this.checkAttempts(entry);
      this.checkDeadLetterKept(entry);
      if (entry.outcome !== "accepted") continue;
      world.check(!this.isMissing(entry), `message ${entry.id} was accepted and lost`);
      if (entry.kind === "group") this.checkHeard(entry);
    }
    this.checkPosts();
    this.checkLossesReported();
    this.checkLossesCounted();
    checkKeys(world);
    if (world.scenario.hasLanes) checkTurns(world);
    checkDeadLettersCounted(world, stats);
  }

  /** A refusal is final, and a send's TIMEOUT means that it never left. */
  private checkFailure(entry: Entry) {
    const { id, kind, outcome, arrivals, handovers, queuedBy } = entry;
    const isSend = kind !== "request";
    if (outcome === "OUTBOX_FULL" || (isSend && outcome === "TIMEOUT"))
      this.world.check(arrivals.length === 0, `message ${id} arrived after ${outcome}`);
    if (wasRefused(entry))
      this.world.check(
        handovers.length === 0 && !entry.wasAsked && !(isSend && queuedBy),
        `message ${id} was queued after ${outcome}`,
      );
  }

  /** While workers come back in time, only the application or a timeout makes an attempt fail. */
  private checkAttempts(entry: Entry) {
    const { id, handovers } = entry;
    const { ledger, scenario } = this.world;
    if (handovers.length === 0 || freshStarts(entry) > 0) return;
    if (ledger.lastAbsenceAt >= entry.arrivals[0].at) return;
    const subscribers = this.world.programs.flatMap(({ subscribers }) => subscribers);
    for (const { subscriber, deliveries } of handovers) {
      const queue = queueOf(subscriber);
      const before = handovers.findLast(
        (other) => queueOf(other.subscriber) === queue && other.deliveries === deliveries - 1,
      );
      const suspects = before
        ? [before.subscriber]
        : subscribers.filter((other) => queueOf(other) === queue);
      const mayBeUntimely = suspects.some(
        ({ options, program }) =>
          options.ackTimeoutMs && (scenario.faults !== "none" || program.leftAbruptly),
      );
      if (deliveries === 1 || mayBeUntimely) continue;
      this.world.check(before !== undefined, `message ${id} lost an attempt unseen`);
      if (before?.wasSignalled) continue;
      this.world.check(before?.outcome !== "ack", `message ${id} came again after its ack`);
      this.world.check(before?.outcome !== "defer", `a deferral cost message ${id} an attempt`);
    }
  }

  /** Dead letters do not expire, so one that a peek showed must reach someone. */
  private checkDeadLetterKept(entry: Entry) {
    const { id, peekedAsDeadAt } = entry;
    if (peekedAsDeadAt === undefined || isConsumed(entry) || possibleRedrives(entry) > 0) return;
    if (mayHaveBeenRemoved(entry)) return;
    const isKept =
      peekedAsDeadAt === this.world.broker.starts ||
      (isDurable(entry) &&
        forgottenAttempts(entry) === 0 &&
        channelOf(entry)?.ack &&
        !channelOf(entry)?.isLossy);
    this.world.check(!isKept, `dead letter ${id} was lost`);
  }

  private isAtThisBroker({ arrivals }: Entry) {
    return arrivals.at(-1)?.broker === this.world.broker.starts;
  }

  private mayHaveExpired(entry: Entry) {
    return mayHaveExpired(entry) || entry.ttlMs < 60_000;
  }

  /** Whether it should have reached an application for good, and did not. */
  private isMissing(entry: Entry) {
    if (entry.arrivals.length === 0) return true;
    if (!isOnLosslessChannel(entry) || this.mayHaveExpired(entry) || isConsumed(entry))
      return false;
    if (mayHaveBeenDeleted(entry)) return false;
    const mayBeDropped = !this.keptAllLinks && mayHaveGoneWithoutAck(entry);
    return (this.isAtThisBroker(entry) || isDurable(entry)) && !mayBeDropped;
  }

  private checkHeard(entry: Entry) {
    // A restarted broker repeats its first group messages for the clients that come back later.
    const isReplayed = this.world.hadCleanRestart && this.isAtThisBroker(entry);
    if (!(this.keptAllLinks || isReplayed) || this.mayHaveExpired(entry)) return;
    for (const subscriber of this.world.programs.flatMap(({ subscribers }) => subscribers)) {
      const { isLive, source, registeredAt, name } = subscriber;
      if (
        !isLive ||
        registeredAt >= entry.sentAt ||
        ![entry.destination, "room.*"].includes(source)
      )
        continue;
      const wasHeard = entry.handovers.some((handover) =>
        [name, ...HOLDING_CHANNELS].includes(queueOf(handover.subscriber)),
      );
      this.world.check(wasHeard, `${name} did not hear message ${entry.id}`);
    }
  }

  private checkPosts() {
    for (const { postBatches, name } of this.world.programs) {
      for (const { posts, reportedFailures = Infinity } of postBatches) {
        const missing = posts.filter((entry) => this.isMissing(entry)).map(({ id }) => id);
        this.world.check(
          missing.length <= reportedFailures,
          `${name} was told of ${reportedFailures} failed posts, and lost ${missing}`,
        );
      }
    }
  }

  private checkLossesReported() {
    const { ledger, programs } = this.world;
    const lost = ledger.entries.filter(
      (entry) =>
        entry.keeper &&
        isOnLosslessChannel(entry) &&
        !this.mayHaveExpired(entry) &&
        !isConsumed(entry) &&
        !mayHaveBeenDeleted(entry),
    );
    for (const program of programs) {
      const own = lost.filter(({ keeper }) => keeper === program).map(({ id }) => id);
      this.world.check(
        own.length <= program.reportedLosses,
        `${program.name} fetched and lost ${own}, and reported ${program.reportedLosses}`,
      );
    }
  }

  private checkLossesCounted() {
    const { expired, dropped, purged } = this.stats;
    const lost = this.world.ledger.entries.filter(
      (entry) =>
        entry.kind === "channel" &&
        entry.outcome === "accepted" &&
        entry.arrivals[0].broker === this.world.broker.starts &&
        !isConsumed(entry),
    );
    this.world.check(
      lost.length <= expired + dropped + purged,
      `${lost.length} messages were lost, and fewer counted`,
    );
  }
}

/** Whatever became of its links, a program's inbox is in the groups that it last joined. */
export async function checkMemberships({
  world,
  client,
  inbox,
  name,
  lastMembershipChanges,
}: Program) {
  for (const [group, { isMember }] of lastMembershipChanges) {
    const isListed = (await client.groupMembers(group)).includes(inbox);
    world.check(isListed === (isMember ?? isListed), `${name}'s membership of ${group} is wrong`);
  }
}

export function audit(world: World, stats: Stats) {
  checkCounters(world, stats);
  new Audit(world, stats).run();
}
