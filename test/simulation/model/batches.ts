// `subscribeBatch`. Each message of a batch has every promise that a handler's message has.
import type { Message } from "headrace";
import { recordEnd } from "./attempts";
import { recordHandover } from "./handovers";
import { type Handover, mayHaveExpired } from "./ledger";
import { scopesOf } from "./limits";
import { ABORTED, type Action, type Program } from "./program";
import { LONG_TTL_MS } from "./scenario";
import { finish, Subscriber } from "./subscribing";

function checkSize({ program, options, name }: Subscriber, batch: Handover[]) {
  const { world, machine } = program;
  const { max = 0, waitMs = 0 } = options;
  const { length } = batch;
  world.check(length > 0 && length <= max, `${name} was handed a batch of ${length}`);
  const { readAt, registration } = batch[0].deal;
  const waitedMs = machine.now - readAt!;
  // An earlier link's messages wait for no more, and those that expire meanwhile leave a gap.
  const mayBeShort =
    !program.wasUndisturbed({ from: readAt!, to: machine.now }) ||
    [...registration.deals.values()].some(
      ({ entry, readAt, handover }) =>
        readAt && !handover && (entry.ttlMs < LONG_TTL_MS || mayHaveExpired(entry)),
    );
  world.check(
    length === max || waitedMs >= waitMs || mayBeShort,
    `${name} was handed ${length} after ${waitedMs} ms`,
  );
  world.reach("a batch fills", length === max && waitedMs < waitMs);
  world.reach("a batch stops waiting to fill", length < max && waitMs > 0);
  world.reach("a batch of a limited channel", length > 1 && scopesOf(batch[0].deal).length > 0);
}

/** A throw fails those that the handler has not acknowledged. */
function fail({ program }: Subscriber, batch: Handover[]) {
  const { random } = program.world;
  for (const handover of batch) {
    recordEnd(handover.deal.entry, handover);
    handover.outcome = random.pick(["ack", "throw"] as const);
    program.log(`chooses to ${handover.outcome} ${handover.deal.entry.id}`);
    if (handover.outcome === "ack") handover.message.ack();
  }
  program.world.reach(
    "a batch fails in part",
    new Set(batch.map(({ outcome }) => outcome)).size > 1,
  );
  throw ABORTED;
}

function handle(subscriber: Subscriber, messages: Message[]) {
  const { world } = subscriber.program;
  const batch = messages.map((message) => recordHandover(subscriber, message));
  checkSize(subscriber, batch);
  const end = () => {
    if (subscriber.options.ack && !world.isDraining && world.random.chance(0.15))
      fail(subscriber, batch);
    for (const handover of batch) finish(subscriber, handover.message, handover);
  };
  const work = subscriber.work();
  return work ? work.then(end) : end();
}

function subscribeBatch(program: Program) {
  const { random, scenario } = program.world;
  const { name, ack = random.chance(0.5) } = random.pick(scenario.channels);
  const max = random.pick([1, 3, 3, 20]);
  const subscriber = new Subscriber(program, "handler", name, {
    ack,
    max,
    waitMs: random.pick([0, 20, 300]),
    concurrency: random.pick([1, 1, 3]),
    prefetch: random.pick([undefined, undefined, 0, max, 50]),
    ackTimeoutMs: ack && random.chance(0.3) ? random.pick([100, 1000]) : undefined,
  });
  return subscriber.start((options) =>
    program.client.subscribeBatch(name, (messages) => handle(subscriber, messages), options),
  );
}

export const BATCHES: Action[] = [[1, subscribeBatch]];
