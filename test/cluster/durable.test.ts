import type { BrokerOptions } from "headrace";
import { expect, test } from "vitest";
import { newDataDir, open } from "../support/durability";
import {
  expectError,
  range,
  reader,
  receiveBodies,
  sendAll,
  statsReach,
} from "../support/messages";
import { startNats } from "../support/nats";

/** Two brokers with a data directory each, and a way to restart either. */
async function startDurablePair(options: BrokerOptions = {}) {
  const cluster = { servers: (await startNats()).url, channels: ["jobs.*"] };
  async function start(dataDir: string) {
    const { broker, client } = await open(dataDir, { ...options, cluster });
    async function restart() {
      await broker.close();
      return start(dataDir);
    }
    return { broker, client, restart };
  }
  const pair = [await start(newDataDir()), await start(newDataDir())];
  for (const { broker } of pair) await statsReach(broker, { cluster: { brokers: 1 } });
  return pair;
}

test("purgeAll waits for every broker's disk, and counts what each removed", async () => {
  const [a, b] = await startDurablePair();
  await sendAll(a.client, "mail", range(2));
  await sendAll(b.client, "mail", range(30));
  await sendAll(b.client, "jobs.a", range(400));
  expect(await a.client.purgeAll()).toBe(432);
  expect(await (await b.restart()).client.stats()).toMatchObject({ queued: 0 });
});

test("a membership loaded from disk hears other brokers' group sends, and stores them", async () => {
  const [a, first] = await startDurablePair();
  await first.client.groupAdd("orders", "mail");
  const second = await first.restart();
  // It resolves once NATS knows of all that this broker listens to.
  await second.client.respond("ready", () => {});
  expect(await a.client.groupMembers("orders")).toEqual(["mail"]);

  await Promise.all(range(50).map((body) => a.client.groupSend("orders", body)));
  await statsReach(second.broker, { queued: 50, uncrossed: 0 });
  expect(await receiveBodies((await second.restart()).client, "mail", 50)).toEqual(range(50));
});

test("a durable channel takes a cluster channel's dead letters past its capacity, and keeps them", async () => {
  const [a] = await startDurablePair({
    channels: [
      { match: "jobs.mail", deadLetter: "failed" },
      { match: "failed", capacity: 1 },
    ],
  });
  await sendAll(a.client, "jobs.mail", range(3));
  const jobs = await a.client.subscribe("jobs.mail", { ack: true });
  const next = reader(jobs);
  for (const job of range(3)) (await next()).nack({ final: true, reason: `no ${job}` });
  await statsReach(a.broker, { cluster: { deadLettered: 3 } });

  const { client } = await a.restart();
  const { messages } = await client.peek("failed");
  expect(messages.map(({ failure }) => failure.error)).toEqual(["no 0", "no 1", "no 2"]);
  await expectError(client.redrive("failed"), "INVALID_OPTION", "jobs.mail");
  expect(await client.redrive("failed", { to: "mail" })).toBe(3);
});
