import type { BrokerOptions, Client } from "headrace";
import { expect, test, vi } from "vitest";
import { SessionClient } from "#internal/client/client";
import { eventually, startBroker } from "../support/brokers";
import { socketPath } from "../support/faults";
import { range, statsReach, warningsOf } from "../support/messages";

/** A worker whose broker restarts, and is filled by another client before the worker is back. */
async function startWorker() {
  const listen = `ipc://${socketPath()}`;
  let running = await startBroker("tcp", { listen });
  const worker = await running.client({ timeoutMs: 60_000 });
  const { link, refusedRestorations } = SessionClient.sessionOf(worker);

  async function restart(limits: BrokerOptions, fill: (other: Client) => Promise<unknown>) {
    const heldBack = vi.spyOn(link, "connect").mockImplementation(() => {});
    await running.broker.close();
    running = await startBroker("embedded", { listen, ...limits });
    const other = await running.client();
    await fill(other);
    await eventually(() => expect(heldBack).toHaveBeenCalled());
    heldBack.mockRestore();
    link.connect();
    await eventually(() => expect(worker.connected).toBe(true));
    await worker.stats();
    return other;
  }

  /** Brings on the next try of all that was refused, and waits for its answer. */
  async function retryNow() {
    refusedRestorations.tick(60_000);
    await worker.stats();
  }
  return { worker, warnings: warningsOf(worker), restart, retryNow };
}

const fillChannels = (count: number) => (other: Client) =>
  Promise.all(range(count).map((n) => other.send(`filler.${n}`, n)));

test("all that a full broker refuses is restored once it has room, with one warning each", async () => {
  const { worker, warnings, restart, retryNow } = await startWorker();
  const heard: unknown[] = [];
  const hear = ({ body }) => void heard.push(body);
  const inbox = worker.newChannel();
  await worker.subscribe("mail", hear, { ack: true });
  await worker.subscribeGroup("news.*", hear);
  await worker.respond("double", (n) => 2 * n);
  await worker.subscribe(inbox, hear);
  await worker.groupAdd("room", inbox);

  await restart({ maxChannels: 8 }, fillChannels(8));
  for (let round = 0; round < 3; round++) await retryNow();
  const other = await restart({ maxChannels: 8 }, fillChannels(8));
  await other.purgeAll();
  await statsReach(other, { subscriptions: 4, memberships: 1 });

  await other.send("mail", "a job");
  await other.groupSend("news.tea", "news");
  await other.groupSend("room", "to the room");
  expect(await other.request("double", 21)).toBe(42);
  await eventually(() => expect(heard.sort()).toEqual(["a job", "news", "to the room"]));
  await retryNow();
  expect(await other.stats()).toMatchObject({ subscriptions: 4 });
  const warning = { code: "BROKER_FULL", message: expect.stringContaining("keeps trying") };
  expect(warnings).toMatchObject(range(5).map(() => warning));
});

test("what is ended while it is refused does not come back", async () => {
  const { worker, warnings, restart, retryNow } = await startWorker();
  const inbox = worker.newChannel();
  const subscription = await worker.subscribe("mail", () => {});
  await worker.groupAdd("left", inbox);
  await worker.groupAdd("removed", inbox);

  const other = await restart({ maxChannels: 4 }, fillChannels(4));
  expect(warnings).toHaveLength(3);
  await subscription.unsubscribe();
  await worker.groupDiscard("left", inbox);
  await other.groupDiscard("removed", inbox);
  await other.purgeAll({ match: "filler.*" });
  await retryNow();
  expect(await other.stats()).toMatchObject({ subscriptions: 0, memberships: 0 });
});

test("a new link that comes between two tries registers a subscription once", async () => {
  const { worker, restart, retryNow } = await startWorker();
  await worker.subscribe("mail", () => {});
  await restart({ maxChannels: 1 }, fillChannels(1));
  for (let round = 0; round < 5; round++) await retryNow();
  const other = await restart({}, fillChannels(0));
  await retryNow();
  expect(await other.stats()).toMatchObject({ subscriptions: 1 });
});
