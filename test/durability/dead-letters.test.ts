import type { ChannelRule, Client } from "headrace";
import { expect, test } from "vitest";
import { bodiesIn, newDataDir, open, peekAll } from "../support/durability";
import { expectError, range, sendAll, statsReach } from "../support/messages";

async function failOne(client: Client, channel: string) {
  for await (const { nack } of await client.subscribe(channel, { ack: true })) {
    nack({ final: true });
    break;
  }
}

const ttlMs = 600_000;

test.each<[ChannelRule, ChannelRule, boolean]>([
  [{ match: "mail" }, { match: "*", ttlMs }, false],
  [{ match: "mail", deadLetter: "mail.failed" }, { match: "*", ttlMs }, false],
  [{ match: "mail" }, { match: "mail.*", ttlMs }, true],
  [{ match: "mail", deadLetter: "mail.failed" }, { match: "mail.*", ttlMs }, true],
])("under %j and %j, a dead letter expires: %s", async (jobs, other, expires) => {
  const { client } = await open(newDataDir(), { channels: [jobs, other] });
  await client.send("mail", 1);
  await failOne(client, "mail");
  expect((await client.receive("mail.failed")).ttlMs <= ttlMs).toBe(expires);
});

test("what fails on the dead-letter channel of a rule that covers it is kept", async () => {
  const { client } = await open(newDataDir(), { channels: [{ match: "*", deadLetter: "failed" }] });
  await client.send("mail", 1);
  await failOne(client, "mail");
  await failOne(client, "failed");
  expect(await peekAll(client, "failed.failed")).toMatchObject([
    { body: 1, failure: { channel: "mail" } },
  ]);
});

test("with only chosen channels durable, their dead letters outlast a restart", async () => {
  const dataDir = newDataDir();
  const channels = [{ match: "mail" }, { match: "*", durable: false }];
  const before = await open(dataDir, { channels });
  await sendAll(before.client, "mail", [1, 2]);
  for (const channel of ["mail", "mail", "mail.failed"]) await failOne(before.client, channel);
  await before.client.send("live.failed", 3);
  await before.broker.close();

  const { client } = await open(dataDir, { channels });
  expect(await bodiesIn(client, "mail.failed")).toEqual([2]);
  expect(await bodiesIn(client, "mail.failed.failed")).toEqual([1]);
  expect(await bodiesIn(client, "live.failed")).toEqual([]);
});

test("dead letters that fill the broker's limits can be redriven", async () => {
  const dataDir = newDataDir();
  const before = await open(dataDir);
  const bodies = range(50).map((id) => `${id}`.padEnd(30_000));
  await sendAll(before.client, "mail", bodies);
  await before.client.subscribe("mail", ({ nack }) => nack({ final: true }), { ack: true });
  await statsReach(before.client, { deadLettered: 50 });
  await before.broker.close();

  const { client } = await open(dataDir, { maxMemoryBytes: 1 << 20, maxDiskBytes: 1 << 20 });
  await expectError(client.send("mail", "more"), "BROKER_FULL");
  expect(await client.redrive("mail.failed")).toBe(50);
  expect((await client.receive("mail")).body).toBe(bodies[0]);
});
