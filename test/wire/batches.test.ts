import fc from "fast-check";
import { expect, test } from "vitest";
import { IncomingBatch } from "#internal/wire/read-batch";
import { PACKED } from "#internal/wire/schema";
import { writeBatch } from "#internal/wire/write-batch";

const RUNS = { seed: 20_240_611, numRuns: 300 };

const byte = fc.nat(255);
const word = fc.integer({ min: 0, max: 2 ** 32 - 1 });
const whole = fc.maxSafeNat();
const name = fc.oneof(fc.string({ unit: "binary" }), fc.constantFrom("\ufeffa", "x".repeat(255)));
const message = fc.record({ bytes: fc.uint8Array(), packed: fc.boolean() });
const op = fc.record({
  kind: byte,
  mode: byte,
  name,
  other: name,
  id: word,
  amount: word,
  number: whole,
  ms: fc.oneof(whole, fc.constant(Infinity)),
  messages: fc.array(message, { maxLength: 4 }),
});
const batch = fc.record({
  counters: fc.record({ sequence: whole, received: whole, ping: whole, pong: whole }),
  ops: fc.array(op, { maxLength: 6 }),
});

function write({ counters, ops }) {
  const messages = ops.flatMap((op) => op.messages);
  return writeBatch(counters, {
    ops: ops.map((op) => ({
      ...op,
      name: Buffer.from(op.name),
      other: Buffer.from(op.other),
      count: op.messages.length,
    })),
    lengths: messages.map(({ bytes, packed }) => bytes.length | (packed ? PACKED : 0)),
    bodies: Buffer.concat(messages.map(({ bytes }) => bytes)),
  });
}

function read(frame: Buffer) {
  const incoming = new IncomingBatch(frame);
  const { sequence, received, ping, pong } = incoming;
  return {
    counters: { sequence, received, ping, pong },
    ops: incoming.ops.map((op) => ({
      ...op,
      messages: Array.from({ length: op.count }, (_, index) => ({
        bytes: new Uint8Array(incoming.bodies.bytes(op.first + index)),
        packed: incoming.bodies.encoded(op.first + index).isPacked,
      })),
    })),
  };
}

test("a batch reads as it was written, even after the next is written", () => {
  const property = fc.property(batch, batch, (first, second) => {
    expect([write(first), write(second)].map(read)).toMatchObject([first, second]);
  });
  fc.assert(property, RUNS);
});

test("a damaged batch is refused, or yields only bytes from inside itself", () => {
  let refused = 0;
  const property = fc.property(
    batch,
    fc.nat(),
    byte,
    fc.boolean(),
    (written, where, value, cut) => {
      const intact = write(written);
      const at = where % intact.length;
      const frame = cut ? intact.subarray(0, at) : intact.fill(value, at, at + 1);
      let incoming;
      try {
        incoming = new IncomingBatch(frame);
      } catch (error) {
        refused++;
        expect(error).toMatchObject({ code: "PROTOCOL_MISMATCH" });
        return;
      }
      for (const { first, count } of incoming.ops) {
        for (let index = first; index < first + count; index++) {
          const { byteOffset, length } = incoming.bodies.bytes(index);
          expect(byteOffset).toBeGreaterThanOrEqual(frame.byteOffset);
          expect(byteOffset + length).toBeLessThanOrEqual(frame.byteOffset + frame.length);
        }
      }
    },
  );
  fc.assert(property, { ...RUNS, numRuns: 1000 });
  expect(refused).toBeGreaterThan(100);
});
