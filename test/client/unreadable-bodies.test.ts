import { expect, test } from "vitest";
import { Code, OpKind, PACKED } from "#internal/wire/schema";
import { writeBatch } from "#internal/wire/write-batch";
import { eventually, startBroker } from "../support/brokers";
import { rawPeer } from "../support/raw-peer";

/** One op whose body claims to be MessagePack, and is an array that stops short. */
function truncated(kind: OpKind, name: string, sequence = 1) {
  const names = { name: Buffer.from(name), other: Buffer.alloc(0) };
  const op = { kind, ...names, mode: 0, id: 1, count: 1, amount: 0, number: 0, ms: 0 };
  const columns = { ops: [op], lengths: [2 | PACKED], bodies: Buffer.of(0x93, 1) };
  return writeBatch({ sequence, received: 0, ping: 0, pong: 0 }, columns);
}

test("a message that cannot be decoded is a warning, and the next one arrives", async () => {
  const { broker, url, client } = await startBroker();
  const receiver = await client();
  const warnings = [];
  receiver.on("warning", (warning) => warnings.push(warning));
  const next = receiver.receive("jobs");
  const peer = rawPeer(url);
  await peer.greet();
  await peer.send(truncated(OpKind.Send, "jobs"));
  await eventually(async () => expect(await broker.stats()).toMatchObject({ dropped: 1 }));
  expect(warnings).toMatchObject([{ code: "INVALID_BODY" }]);

  await receiver.send("jobs", [1, 2, 3]);
  expect((await next).body).toEqual([1, 2, 3]);
});

test("a request that cannot be decoded fails with INVALID_BODY", async () => {
  const { url, client } = await startBroker();
  const responder = (await client()).on("warning", () => {});
  await responder.respond("add", () => 0);
  const peer = rawPeer(url);
  await peer.greet();
  await peer.send(truncated(OpKind.Request, "add"));
  const answer = await peer.until((batch) => batch.ops[0]);
  expect(answer).toMatchObject({ kind: OpKind.CallFailed, mode: Code.INVALID_BODY });
});

test("a batch leaves out a message that cannot be decoded, and is never empty", async () => {
  const { broker, url, client } = await startBroker();
  const receiver = await client();
  const warnings = [];
  receiver.on("warning", (warning) => warnings.push(warning));
  const peer = rawPeer(url);
  await peer.greet();
  await receiver.send("jobs", 0);
  await peer.send(truncated(OpKind.Send, "jobs"));
  await eventually(async () => expect(await broker.stats()).toMatchObject({ queued: 2 }));
  await receiver.send("jobs", 1);
  const batches = [];
  await receiver.subscribeBatch("jobs", (all) => void batches.push(all.map(({ body }) => body)));
  await eventually(() => expect(batches).toEqual([[0, 1]]));

  await peer.send(truncated(OpKind.Send, "jobs", 2));
  await eventually(async () => expect(await broker.stats()).toMatchObject({ dropped: 2 }));
  expect(warnings).toMatchObject([{ code: "INVALID_BODY" }, { code: "INVALID_BODY" }]);
  expect(batches).toHaveLength(1);
});
