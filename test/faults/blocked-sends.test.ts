import { expect, test } from "vitest";
import { SessionClient } from "#internal/client/client";
import { startBroker } from "../support/brokers";
import { newDataDir } from "../support/durability";
import { range, statsReach, warningsOf } from "../support/messages";

test.each([
  ["in memory", () => ({})],
  ["that is durable", () => ({ dataDir: newDataDir() })],
])("a long wait at a full channel %s gets one warning each time", async (_, storage) => {
  const started = await startBroker("tcp", { capacity: 2, ...storage() });
  const client = await started.client({ timeoutMs: 60_000 });
  const warnings = warningsOf(client);
  /** Counts the time as the client's own ticker would. */
  const pass = async (ms: number) => {
    SessionClient.sessionOf(client).sender.tick(ms);
    await client.stats();
    return warnings.splice(0);
  };
  const fullChannel = (name: string) => ({
    code: "CHANNEL_FULL",
    message: expect.stringContaining(`"${name}"`),
  });

  for (const n of range(3)) client.post("posted", n);
  const sends = range(4).map((n) => client.send("sent", n, { wait: true, ttlMs: 600_000 + n }));
  client.post("roomy", 0);
  await statsReach(client, { queued: 5, waiting: 3 });
  expect(await pass(1000)).toEqual([]);
  expect(await pass(9000)).toMatchObject([fullChannel("posted"), fullChannel("sent")]);
  expect(await pass(60_000)).toEqual([]);

  await client.purgeAll();
  await Promise.all([...sends, client.confirm()]);
  expect(await pass(60_000)).toEqual([]);
  for (const n of range(2)) client.post("posted", n);
  await statsReach(client, { queued: 4, waiting: 1 });
  expect(await pass(10_000)).toMatchObject([fullChannel("posted")]);
});
