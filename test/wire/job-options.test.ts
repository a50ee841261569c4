import { Builder, ByteBuffer } from "flatbuffers";
import { expect, test, vi } from "vitest";
import { SessionClient } from "#internal/client/client";
import { AwaitedOperation } from "#internal/client/link/operation";
import { sendJob } from "#internal/wire/ops";
import { errorFrom } from "#internal/wire/read-batch";
import { Batch, OpKind } from "#internal/wire/schema";
import { writeBatch } from "#internal/wire/write-batch";
import { eventually, startBroker } from "../support/brokers";
import { bodiesIn } from "../support/durability";
import { socketPath } from "../support/faults";
import { expectError } from "../support/messages";
import { opFrame, rawPeer } from "../support/raw-peer";

const FUTURE_FIELD = 40;

/** A table as a later client might write it. With the value 0, the field is left out. */
function optionsWith(value: number) {
  const builder = new Builder(64);
  builder.startObject(FUTURE_FIELD + 1);
  builder.addFieldFloat64(FUTURE_FIELD, value, 0);
  builder.finish(builder.endObject());
  return builder.asUint8Array();
}

const jobWith = (options?: Uint8Array) => ({
  ...sendJob({ name: Buffer.from("jobs"), wait: false, ttlMs: 0, delayMs: 0 }),
  options,
});

/** One SendJob for each, whose one-byte body is its position. */
const frameOf = (...options: (Uint8Array | undefined)[]) =>
  writeBatch(
    { sequence: 1, received: 0, ping: 1, pong: 0 },
    {
      ops: options.map((each) => ({ ...jobWith(each), count: 1 })),
      lengths: options.map(() => 1),
      bodies: Buffer.from([...options.keys()]),
    },
  );

test("generated code finds each op's table in a batch", () => {
  const batch = Batch.getRootAsBatch(
    new ByteBuffer(frameOf(optionsWith(1.5), undefined, optionsWith(2.5))),
  );
  expect([0, 1, 2].map((index) => batch.ops(index).extra())).toEqual([1, 0, 2]);
  const values = [0, 1].map((index) => {
    const { bb, bb_pos: table } = batch.options(index);
    const at = table + bb.__offset(table, 4 + 2 * FUTURE_FIELD);
    expect(at % 8).toBe(0);
    return bb.readFloat64(at);
  });
  expect(values).toEqual([1.5, 2.5]);
});

test("an unknown option refuses its own op, and no other", async () => {
  const { url, client } = await startBroker();
  const peer = rawPeer(url);
  await peer.greet();
  await peer.send(frameOf(optionsWith(0), optionsWith(7), undefined, optionsWith(0)));
  const answers = await peer.until((batch) => batch.received === 1 && batch);
  expect(answers.ops).toMatchObject([{ kind: OpKind.Refused, number: 1, amount: 0, extra: 1 }]);
  expect(errorFrom(answers.ops[0].mode, answers.text(answers.ops[0]))).toMatchObject({
    code: "PROTOCOL_MISMATCH",
    message: expect.stringContaining("options"),
  });
  expect((await bodiesIn(await client(), "jobs")).map(([index]) => index)).toEqual([0, 2, 3]);
});

function pastTheLastTable() {
  const frame = frameOf(optionsWith(0), undefined);
  const extraOffset = 20;
  frame.writeUInt32LE(2, Batch.getRootAsBatch(new ByteBuffer(frame)).ops(1).bb_pos + extraOffset);
  return frame;
}

test.each([
  ["a batch with no tables", () => opFrame(1, { kind: OpKind.SendJob, name: "jobs", extra: 1 })],
  ["a batch with too few", pastTheLastTable],
])("naming a table in %s ends the link", async (_, frame) => {
  const { broker, url } = await startBroker();
  const peer = rawPeer(url);
  await peer.greet();
  await peer.send(frame());
  expect((await peer.goodbye()).message).toContain("options are not in the batch");
  expect(await broker.stats()).toMatchObject({ protocolErrors: 1, accepted: 0 });
});

test("an op with options is not sent to an older broker that has taken over", async () => {
  const listen = `ipc://${socketPath()}`;
  const first = await startBroker("tcp", { listen });
  const client = await first.client({ timeoutMs: 60_000 });
  const { link, outbox } = SessionClient.sessionOf(client);
  await first.broker.close();
  await eventually(() => expect(client.connected).toBe(false));

  const op = new AwaitedOperation(jobWith(optionsWith(0)));
  outbox.add(op);
  outbox.addMessage(Buffer.from("with options"), 0);
  const refused = expectError(op.outcome, "PROTOCOL_MISMATCH", "too old");
  const plain = client.send("jobs", "plain");
  vi.spyOn(link, "has").mockImplementation((feature) => feature === "jobs");
  await startBroker("tcp", { listen });
  await Promise.all([refused, plain]);
  expect(await bodiesIn(client, "jobs")).toEqual(["plain"]);
});
