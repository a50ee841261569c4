// The promises that can be checked at the moment when a message reaches the application.
import type { Message } from "headrace";
import { checkFailureOf } from "./dead-letters";
import type { Entry, Handover } from "./ledger";
import {
  forgottenAttempts,
  freshStarts,
  mayHaveBeenPassedOver,
  mayHaveBeenReloaded,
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

function checkNotRepeated(entry: Entry, { subscriber, deliveries }: Handover) {
  const { world } = subscriber.program;
  world.check(deliveries <= MAX_DELIVERIES, `message ${entry.id} had ${deliveries} attempts`);
  // Each member's copy of a group message can become a dead letter.
  if (entry.kind === "group" && HOLDING_CHANNELS.includes(subscriber.source)) return;
  const earlier = entry.handovers.filter(
    (other) => queueOf(other.subscriber) === queueOf(subscriber),
  );
  const repeats = earlier.filter((other) => other.deliveries === deliveries).length;
  const wasConsumed = earlier.some(
    (other) => !other.subscriber.options.ack && other.deliveries < deliveries,
  );
  const starts = freshStarts(entry);
  world.check(
    repeats <= starts + forgottenAttempts(entry, deliveries) &&
      (!wasConsumed || starts > 0 || mayHaveBeenReloaded(entry)),
    `message ${entry.id} was repeated`,
  );
}

function checkOrder(entry: Entry, { subscriber, deliveries }: Handover) {
  const { program, source, lastIds } = subscriber;
  const { world } = program;
  if (HOLDING_CHANNELS.includes(source) || deliveries > 1) return;
  const isShared = !subscriber.isOfGroups && source !== program.inbox;
  const mayHaveComeBack =
    (isShared && entry.deals.length > 1) ||
    possibleRedrives(entry) > 0 ||
    mayHaveBeenRevived(entry);
  const line = `${entry.sender.name} ${entry.delayMs}`;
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
  const mayHaveWaited = entry.mayWait || world.scenario.hasLittleMemory;
  const queuedBy = mayHaveWaited ? (firstDeal?.at ?? at) : at + (entry.delayMs ?? 0);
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

export function recordHandover(subscriber: Subscriber, { body, deliveries, failure }: Message) {
  const { world } = subscriber.program;
  const entry = world.ledger.entryOf(body);
  const handover: Handover = { subscriber, deliveries };
  world.log(`${subscriber.name} is handed ${entry.id}, attempt ${deliveries}`);
  checkNotRepeated(entry, handover);
  checkOrder(entry, handover);
  checkNotExpired(entry, subscriber);
  checkNotHoarded(entry, subscriber);
  checkFailureOf(entry, subscriber.source, failure);
  entry.handovers.push(handover);
  return handover;
}
