import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { pack, unpack } from "#internal/wire/body";
import { IncomingBatch } from "#internal/wire/read-batch";
import { writeBatch } from "#internal/wire/write-batch";

const fromHex = (hex) => Buffer.from(hex, "hex");
const toHex = (bytes) => Buffer.from(bytes).toString("hex");

function untag(_key, value) {
  if (value?.$bytes !== undefined) return fromHex(value.$bytes);
  if (value?.$int) return BigInt(value.$int);
  return value?.$float ? Number(value.$float) : value;
}

const vectors = JSON.parse(
  readFileSync(new URL("../vectors/wire.json", import.meta.url), "utf8"),
  untag,
);

test.each(vectors.bodies)("a body: $name", ({ value, hex }) => {
  expect(toHex(pack(value))).toBe(hex.node);
  for (const bytes of Object.values(hex).map(fromHex)) {
    expect(unpack(bytes, 0, bytes.length)).toStrictEqual(value);
  }
});

test.each(vectors.frames)("a frame: $name", ({ sequence, received, ping, pong, ops, hex }) => {
  const messages = ops.flatMap((op) => op.messages);
  const columns = {
    ops: ops.map((op) => ({
      ...op,
      name: Buffer.from(op.name),
      other: Buffer.from(op.other),
      count: op.messages.length,
    })),
    lengths: messages.map((message) => (message.hex.length / 2) | (message.flags << 30)),
    bodies: fromHex(messages.map((message) => message.hex).join("")),
  };
  expect(toHex(writeBatch({ sequence, received, ping, pong }, columns))).toBe(hex.node);

  for (const frame of Object.values(hex).map(fromHex)) {
    const batch = new IncomingBatch(frame);
    const counters = [batch.sequence, batch.received, batch.ping, batch.pong];
    expect(counters).toEqual([sequence, received, ping, pong]);
    const messageAt = (index) => ({
      hex: toHex(batch.bodies.bytes(index)),
      flags: batch.bodies.encoded(index).flags >>> 30,
    });
    const read = batch.ops.map((op) => ({
      ...op,
      messages: Array.from({ length: op.count }, (_, index) => messageAt(op.first + index)),
    }));
    expect(read).toMatchObject(ops);
  }
});
