// The promises that can be checked at the moment when a message reaches the application.
import type { Message, PeekedMessage } from "headrace";
import type { ReceivedMessage } from "#internal/client/consume/message";
import { WALL_OFFSET_MS } from "../world/broker-process";
import { checkStart } from "./attempts";
import { checkFailureOf } from "./dead-letters";
import { type Entry, type Handover, laneQueueOf } from "./ledger";
import { checkNotFetchedAhead, checkRates } from "./limits";
import {
  forgottenAttempts,
  freshStarts,
  mayHaveBeenPassedOver,
  mayHaveBeenRevived,
  possibleRedrives,
  wasRepeatedAfter,
} from "./repeats";
import { HOLDING_CHANNELS, MAX_DELIVERIES } from "./scenario";
import type { Subscriber } from "./subscribing";

const MAX_HELD_MS = 2500;

/** Each `subscribeGroup` has a queue of its own. */
export const queueOf = (subscriber: Subscriber) =>
  subscriber.isOfGroups ? subscriber.name : subscriber.source;

/** Whether it may have cost no attempt. */
function mayHaveBeenFree({
  outcome,
  wasCutShort,
  deal,
  deliveries,
  subscriber,
  message,
}: Handover) {
  const { world, state } = subscriber.program;
  if (outcome === "defer" || wasCutShort || (state !== "open" && message.signal.aborted))
    return true;
  if (!deal.wasInDoubt) return false;
  // An orderly close of the broker never uses up the last attempt.
  const wasClosed = world.broker.ends
    .slice(deal.broker - 1)
    .some(({ ending }) => ending === "close");
  // Nor is a job charged if its worker dies during another's last attempt.
  const wasBystander = [...subscriber.program.holder.registrations.values()].some(({ deals }) =>
    [...deals.values()].some((other) => other.attempt === MAX_DELIVERIES && other.wasInDoubt),
  );
  return (wasClosed && deliveries === MAX_DELIVERIES) || wasBystander;
}

/** It needed no `ack` or had one, and neither a timeout nor its worker's absence can have undone that. */
function isConsumedForGood({ deal, outcome, wasSignalled }: Handover) {
  if (deal.wasInDoubt) return false;
  return !deal.ack || (outcome === "ack" && !wasSignalled && deal.timesOutAt === Infinity);
}

function checkNotRepeated(entry: Entry, handover: Handover) {
  const { subscriber, deliveries, deal } = handover;
  const { world } = subscriber.program;
  world.check(deliveries <= MAX_DELIVERIES, `message ${entry.id} had ${deliveries} attempts`);
  // Each member's copy of a group message can become a dead letter.
  if (entry.kind === "group" && HOLDING_CHANNELS.includes(subscriber.source)) return;
  const earlier = entry.handovers.filter(
    (other) => queueOf(other.subscriber) === queueOf(subscriber),
  );
  // A worker that was suspended may start on its deal after another has had the next one.
  const firstOf = (other: Handover) =>
    deal.wasInDoubt && deal.at < other.deal.at ? handover : other;
  const repeats = earlier.filter(
    (other) =>
      other.deliveries === deliveries &&
      !mayHaveBeenFree(other) &&
      !mayHaveBeenFree(firstOf(other)),
  ).length;
  const consumed = earlier.filter((other) => isConsumedForGood(other) && other.deal.at <= deal.at);
  const starts = freshStarts(entry) + forgottenAttempts(entry);
  world.reach(
    "a job that close cut short keeps its attempt",
    earlier.some((other) => other.wasCutShort && other.deliveries === deliveries),
  );
  world.check(Math.max(repeats, consumed.length) <= starts, `message ${entry.id} was repeated`);
}

function checkOrder(entry: Entry, { subscriber, deliveries, deal }: Handover) {
  const { program, source, lastIds } = subscriber;
  const { world } = program;
  // A replacement may have the place of an older job, or wait for one.
  if (HOLDING_CHANNELS.includes(source) || deliveries > 1 || entry.replaces) return;
  const isShared = !subscriber.isOfGroups && source !== program.inbox;
  const mayHaveComeBack =
    (isShared && entry.deals.length > 1) ||
    possibleRedrives(entry) + entry.deferrals.length > 0 ||
    (deal.timesOutAt < Infinity &&
      entry.deals.some((other) => other !== deal && other.registration === deal.registration)) ||
    mayHaveBeenRevived(entry);
  const line = `${entry.sender.name} ${entry.delayMs} ${laneQueueOf(entry)}`;
  const lastId = lastIds.get(line) ?? -1;
  const last = world.ledger.entries[lastId];
  world.check(
    entry.id > lastId ||
      mayHaveComeBack ||
      wasRepeatedAfter(entry, last) ||
      mayHaveBeenPassedOver(entry, last),
    `message ${lastId} overtook ${entry.id}`,
  );
  lastIds.set(line, Math.max(lastId, entry.id));
}

export function checkNotExpired(entry: Entry, { program, kind, source }: Subscriber) {
  const { world, machine } = program;
  if (HOLDING_CHANNELS.includes(source) || possibleRedrives(entry) > 0) return;
  const { at } = entry.arrivals.at(-1)!;
  const firstDeal = entry.deals.find((deal) => deal.at >= at);
  // A durable send that finds the memory full waits for the commit that frees it.
  // A replacement waits for the job that is held, and its TTL starts then.
  const mayHaveWaited = entry.mayWait || entry.replaces || world.scenario.hasLittleMemory;
  const dueBy = mayHaveWaited ? (firstDeal?.at ?? at) : at + (entry.delayMs ?? 0);
  // A deferral starts the TTL again. A broker that is short of memory may lengthen it.
  const deferredTo = entry.deferrals.map(({ at }) =>
    world.scenario.hasLittleMemory ? entry.deals.at(-1)!.at : at,
  );
  const queuedBy = Math.max(dueBy, ...deferredTo);
  // A promise's reaction can be held up by other code that blocks.
  const now = kind === "loop" || kind === "receive" ? machine.callbackBeganAt : machine.now;
  // No client can know how long a frame took, or that a clock stood still since the last one.
  const unknowableMs = world.network.maxLatencyMs + world.stoppedMs - entry.arrivals[0].stoppedMs;
  const lateMs = now - queuedBy - entry.ttlMs;
  world.check(
    lateMs <= unknowableMs,
    `message ${entry.id} was handed over ${lateMs} ms after its TTL`,
  );
}

/** A subscriber that adapts its prefetch gives back what it cannot start on soon. */
function checkNotHoarded(entry: Entry, { program, source, options, name }: Subscriber) {
  const { scenario } = program.world;
  const isShared = scenario.channels.some((channel) => channel.name === source);
  if (!isShared || options.prefetch !== undefined || scenario.faults !== "none") return;
  const heldMs = program.machine.now - entry.deals.at(-1)!.at;
  program.world.check(heldMs < MAX_HELD_MS, `${name} kept message ${entry.id} for ${heldMs} ms`);
}

/** Its key, lane, priority and time of sending stay with it, whatever happens to it. */
export function checkDetails(entry: Entry, message: Message | PeekedMessage) {
  const { key, sentAt, lane, priority = 0, failure } = message;
  const { id, arrivals, queuedBy, sender } = entry;
  const { world } = sender;
  world.check(key === entry.key, `message ${id} has the key ${key}`);
  world.check(
    lane === entry.lane && priority === (entry.priority ?? 0),
    `message ${id} has the lane ${lane} and the priority ${priority}`,
  );
  if (lane && priority) {
    world.reach("a dead letter keeps its lane", !!failure);
    world.reach("a redriven message keeps its lane", !failure && !!entry.peekedAsDeadAt);
    world.reach("a lane outlasts a restart", arrivals.at(-1)!.broker < world.broker.starts);
  }
  const clock = Number(sentAt) - WALL_OFFSET_MS;
  const latest =
    arrivals.length > 1 || entry.kind === "group" ? world.broker.machine.clock : queuedBy!.clock;
  world.check(
    clock >= arrivals[0].clock && clock <= latest,
    `message ${id} was sent at ${arrivals[0].clock}, and says ${clock}`,
  );
}

function dealOf(entry: Entry, { program }: Subscriber, message: Message) {
  const Class = message.constructor as typeof ReceivedMessage;
  const { id } = Class.deliveryOf(message as ReceivedMessage).registration;
  const number = Class.numberOf(message as ReceivedMessage);
  const registration = program.holder.registrations.get(id)!;
  // A message without `ack` does not know its number.
  if (number >= 0) return registration.deals.get(number);
  const unseen = entry.deals.filter((deal) => deal.registration === registration && !deal.handover);
  return unseen.find(({ release }) => !release) ?? unseen.at(-1);
}

export function recordHandover(subscriber: Subscriber, message: Message) {
  const { world, machine } = subscriber.program;
  const { body, deliveries, failure } = message;
  const entry = world.ledger.entryOf(body);
  const deal = dealOf(entry, subscriber, message);
  if (deal?.entry !== entry || deal.handover)
    throw new Error(`${subscriber.name} was handed ${entry.id}, which it was not dealt`);
  const handover: Handover = { subscriber, deliveries, deal, message, startedAt: machine.now };
  for (const { holder } of world.programs) holder.review();
  world.log(`${subscriber.name} is handed ${entry.id}, attempt ${deliveries}`);
  checkNotRepeated(entry, handover);
  checkOrder(entry, handover);
  checkNotExpired(entry, subscriber);
  checkNotHoarded(entry, subscriber);
  checkFailureOf(entry, subscriber.source, failure);
  checkDetails(entry, message);
  checkStart(entry, handover);
  checkNotFetchedAhead(handover);
  world.pauses.checkHandover(handover);
  entry.handovers.push((deal.handover = handover));
  checkRates(deal);
  return handover;
}
