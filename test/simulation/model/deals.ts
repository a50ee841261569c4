// The promises that can be checked at the moment when the broker sends a message to a subscriber.
import { type Deal, type Entry, isDurable } from "./ledger";
import { isFinishedForGood } from "./repeats";

export function recordDeal(entry: Entry, deal: Deal) {
  const { id, arrivals, delayMs = 0, outcome, deals } = entry;
  const { world } = entry.sender;
  const due = arrivals[0].clock + delayMs;
  const earlyMs = due - deal.clock;
  world.check(earlyMs <= 0, `message ${id} was dealt ${earlyMs} ms before it was due`);
  world.check(!isFinishedForGood(entry), `message ${id} was dealt after it had finished`);

  world.reach("a delayed message arrives", delayMs > 0);
  const { broker } = arrivals.at(-1)!;
  if (isDurable(entry) && outcome === "accepted" && broker < deal.broker) {
    const { ending, clock } = world.broker.ends[broker - 1];
    world.reach(`a message outlasts a ${ending}`);
    world.reach("a delay outlasts a restart", due > clock);
  }
  deals.push(deal);
  entry.queuedBy ??= deal;
  entry.keeper = entry.finishedBy = undefined;
}
