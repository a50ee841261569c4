import type { BrokerOptions } from "headrace";
import { expect, test } from "vitest";
import { newDataDir, open } from "../support/durability";
import { statsReach } from "../support/messages";

const GIB = 2 ** 30;

test("a durable channel takes more than other channels' default limits", async () => {
  const { client } = await open(newDataDir(), { sync: "periodic" });
  const body = Buffer.alloc(700);
  for (let n = 0; n < 101_000; n++) if (!client.post("jobs", body)) await client.confirm();
  await client.send("jobs", body);
  await statsReach(client, { queued: 101_001, refused: 0 });
});

test.each<[BrokerOptions, string]>([
  [{ capacity: 1 }, "it holds 1 of 1 messages and 8 bytes."],
  [{ maxChannelBytes: 10 }, "it holds 1 messages and 8 of 10 bytes."],
])("under %j, a full channel names only the limit that it has", async (options, text) => {
  const { client } = await open(newDataDir(), options);
  await client.send("jobs", Buffer.alloc(8));
  await expect(client.send("jobs", Buffer.alloc(8))).rejects.toThrow(text);
});

test.each<[BrokerOptions, number]>([
  [{}, 10 * GIB],
  [{ maxMemoryBytes: 8 * GIB }, 16 * GIB],
  [{ maxMemoryBytes: 8 * GIB, maxDiskBytes: GIB }, GIB],
])("under %j, maxDiskBytes is %d", async (options, maxDiskBytes) => {
  const { broker } = await open(newDataDir(), options);
  expect((await broker.stats()).storage).toMatchObject({ maxDiskBytes, damagedMessages: 0 });
});
