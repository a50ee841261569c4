import { setTimeout as sleep } from "node:timers/promises";
import { expect, onTestFinished, test } from "vitest";
import { Router } from "zeromq";
import { eventually } from "../support/brokers";
import { channelsClient, packed, startDmb } from "../support/dmb";
import { testClientContract } from "../support/dmb-client-contract";
import { expectError, range, statsReach } from "../support/messages";

testClientContract(async () => (await startDmb()).port);

test("bad arguments and full channels are refused with the cause", async () => {
  const { port } = await startDmb({ capacity: 1 });
  const client = channelsClient({ port });
  await expectError(() => channelsClient({ prot: 1 } as never), "INVALID_OPTION", /"port"/);
  await expectError(client.send("", {}), "INVALID_NAME");
  await expectError(client.send("jobs", [1]), "INVALID_BODY", /plain object/);
  await expectError(client.send("jobs", { n: "x".repeat(1_024_000) }), "MESSAGE_TOO_LARGE");
  await client.send("jobs", {});
  await expectError(client.send("jobs", {}), "REMOTE_ERROR", /full/);
});

test("a receive that gives up takes no message", async () => {
  const client = channelsClient({ port: (await startDmb()).port });
  await client.subscribe("jobs");
  await expectError(client.receive("jobs", { timeoutMs: 5 }), "TIMEOUT");
  await expect(client.receive("jobs", { signal: AbortSignal.timeout(5) })).rejects.toThrow(/abort/);
  await client.send("jobs", { n: 1 });
  expect(await client.receive("jobs")).toEqual({ n: 1 });
});

test("a message that expires in the client's buffer is not handed over", async () => {
  const client = channelsClient({ port: (await startDmb()).port });
  await client.subscribe("jobs");
  await client.send("jobs", { n: 1 }, { ttlMs: 200 });
  await client.send("jobs", { n: 2 });
  await sleep(400);
  expect(await client.receive("jobs")).toEqual({ n: 2 });
});

test("another client's flush empties the buffer", async () => {
  const { port } = await startDmb();
  const [a, b] = [channelsClient({ port }), channelsClient({ port })];
  await a.groupDiscard("room", "jobs");
  await a.subscribe("jobs");
  for (const n of range(2)) await b.send("jobs", { n });
  await a.receive("jobs");
  await b.flushAll();
  // Its answer follows the notice of the flush.
  await a.groupDiscard("room", "jobs");
  await expectError(a.receive("jobs", { timeoutMs: 20 }), "TIMEOUT");
});

test("subscriptions return after a restart, and a send that timed out never arrives", async () => {
  const { broker, port } = await startDmb();
  const client = channelsClient({ port });
  await client.subscribe("jobs");
  await broker.close();
  const hasty = channelsClient({ port, timeoutMs: 50 });
  await expectError(hasty.send("jobs", { n: 0 }), "UNREACHABLE");
  const again = await startDmb({ dmb: { port } });
  await statsReach(again.broker, { dmb: { connections: 4 } });
  await again.node.send("jobs", { n: 1 });
  expect(await client.receive("jobs")).toEqual({ n: 1 });
});

test("a client that does not receive stops reading, and loses nothing", async () => {
  const { broker, port, node } = await startDmb();
  const client = channelsClient({ port });
  await client.subscribe("jobs");
  const bodies = range(120).map((n) => ({ n, pad: "x".repeat(500_000) }));
  for (const body of bodies) await node.send("jobs", body);
  await eventually(async () => expect((await broker.stats()).dmb!.stalls).toBeGreaterThan(0));
  for (const n of range(120)) expect((await client.receive("jobs")).n).toBe(n);
});

test("a server's nonsense is a warning, its echo a failure, and its silence a deadline", async () => {
  const { broker, port } = await startDmb();
  await broker.close();
  const signalling = new Router({ linger: 0 });
  onTestFinished(() => signalling.close());
  await signalling.bind(`tcp://127.0.0.1:${port + 1}`);
  const client = channelsClient({ port, timeoutMs: 2000 });
  const warnings: Error[] = [];
  client.on("warning", (warning) => warnings.push(warning));

  const echoed = expectError(client.groupAdd("room", "a"), "REMOTE_ERROR", /GROUPADD failed/);
  const request = await signalling.receive();
  await signalling.send([request[0], "", packed("nonsense")]);
  await signalling.send(request);
  await echoed;
  expect(warnings).toMatchObject([{ code: "PROTOCOL_MISMATCH" }]);
  await expectError(client.flushAll(), "OUTCOME_UNKNOWN");
});
