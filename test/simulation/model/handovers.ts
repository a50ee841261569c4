// The promises that can be checked at the moment when a message reaches the application.
import type { Message } from "headrace";
import type { Entry, Handover } from "./ledger";
import { DEAD_LETTERS, MAX_DELIVERIES } from "./scenario";
import type { Subscriber } from "./subscribing";

const MAX_HELD_MS = 2500;

/** Each `subscribeGroup` has a queue of its own. */
export const queueOf = (subscriber: Subscriber) =>
  subscriber.isOfGroups ? subscriber.name : subscriber.source;

function checkNotRepeated(entry: Entry, { subscriber, deliveries }: Handover) {
  const { world } = subscriber.program;
  world.check(deliveries <= MAX_DELIVERIES, `message ${entry.id} had ${deliveries} attempts`);
  // Each member's copy of a group message can become a dead letter.
  if (entry.kind === "group" && subscriber.source === DEAD_LETTERS) return;
  for (const earlier of entry.handovers) {
    if (queueOf(earlier.subscriber) !== queueOf(subscriber)) continue;
    const wasConsumed = !earlier.subscriber.options.ack && earlier.deliveries < deliveries;
    world.check(
      earlier.deliveries !== deliveries && !wasConsumed,
      `message ${entry.id} was repeated`,
    );
  }
}

function checkOrder(entry: Entry, { subscriber, deliveries }: Handover) {
  const { program, source, lastIds } = subscriber;
  if (source === DEAD_LETTERS || deliveries > 1) return;
  const isShared = !subscriber.isOfGroups && source !== program.inbox;
  const mayHaveComeBack = isShared && entry.timesDealt > 1;
  const lastId = lastIds.get(entry.sender) ?? -1;
  program.world.check(
    entry.id > lastId || mayHaveComeBack,
    `message ${lastId} overtook ${entry.id}`,
  );
  lastIds.set(entry.sender, Math.max(lastId, entry.id));
}

export function checkNotExpired(entry: Entry, { program, kind, source }: Subscriber) {
  const { world, machine } = program;
  if (source === DEAD_LETTERS) return;
  const queuedBy = entry.mayWait ? entry.firstDealtAt! : entry.arrival!.at;
  // A promise's reaction can be held up by other code that blocks.
  const now = kind === "loop" || kind === "receive" ? machine.callbackBeganAt : machine.now;
  // No client can know how long a frame took, or that a clock stood still since the last one.
  const unknowableMs = world.network.maxLatencyMs + world.stoppedMs - entry.arrival!.stoppedMs;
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
  const heldMs = program.machine.now - entry.lastDealtAt!;
  program.world.check(heldMs < MAX_HELD_MS, `${name} kept message ${entry.id} for ${heldMs} ms`);
}

export function recordHandover(subscriber: Subscriber, { body, deliveries }: Message) {
  const { world } = subscriber.program;
  const entry = world.ledger.entryOf(body);
  const handover: Handover = { subscriber, deliveries };
  world.log(`${subscriber.name} is handed ${entry.id}, attempt ${deliveries}`);
  checkNotRepeated(entry, handover);
  checkOrder(entry, handover);
  checkNotExpired(entry, subscriber);
  checkNotHoarded(entry, subscriber);
  entry.handovers.push(handover);
  return handover;
}
