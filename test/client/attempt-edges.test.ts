// Faults that test/simulation found, where a plain test can show them.
import { connect } from "headrace";
import { expect, test } from "vitest";
import { closing, eventually, startBroker } from "../support/brokers";
import { block, expectError, statsReach } from "../support/messages";
import { startProxy } from "../support/proxy";

test("a repeat that is refused has an unknown outcome, since its first try may have run", async () => {
  const { url, client } = await startBroker("tcp", { graceMs: 0, capacity: 1 });
  const proxy = await startProxy(url);
  const [sender, other] = [
    closing(await connect(proxy.url, { timeoutMs: 30_000 })),
    await client(),
  ];
  await other.send("jobs", "takes the room");
  proxy.freeze();
  const sentBytes = proxy.sentBytes();
  const sending = expectError(sender.send("jobs", 1, { key: "k" }), "OUTCOME_UNKNOWN", "is full");
  await eventually(() => expect(proxy.sentBytes()).toBeGreaterThan(sentBytes));
  proxy.sever();
  await statsReach(other, { clientsLost: 1 });
  proxy.mend();
  expect((await sending).cause).toMatchObject({ code: "CHANNEL_FULL" });
});

test("a job that times out before it starts keeps its attempt and its TTL", async () => {
  const client = await (await startBroker("tcp")).client();
  client.post("jobs", "blocks");
  await client.send("jobs", "waits", { ttlMs: 60_000 });
  const seen: { deliveries: number; ttlMs: number }[] = [];
  await client.subscribe(
    "jobs",
    ({ body, deliveries, ttlMs, extend }) => {
      if (body === "waits") return void seen.push({ deliveries, ttlMs });
      extend(60_000);
      block(500);
    },
    { ack: true, ackTimeoutMs: 100, prefetch: 2 },
  );
  await statsReach(client, { consumed: 2 });
  expect(seen[0].deliveries).toBe(1);
  expect(seen[0].ttlMs).toBeLessThan(59_700);
});
