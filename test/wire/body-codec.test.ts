// Released clients write and read bodies with msgpackr, so it is the oracle here.
import { deepStrictEqual } from "node:assert";
import { inspect } from "node:util";
import fc from "fast-check";
import { Packr } from "msgpackr";
import { expect, test } from "vitest";
import { pack, unpack } from "#internal/wire/body";
import { BodyReader } from "#internal/wire/body-reader";
import { sendable } from "../support/bodies";
import { expectError, range } from "../support/messages";
import { runNode } from "../support/processes";

const SEED = 20_270_102;
const STANDARD = { useRecords: false, structuredClone: false, mapsAsObjects: true };
const oracle = new Packr({ ...STANDARD, int64AsType: "bigint" });
const read = (bytes: Uint8Array, int64?: "number") => unpack(bytes, 0, bytes.length, int64);
const fromHex = (hex: string) => Buffer.from(hex, "hex");

test("msgpackr reads what is written", () => {
  const property = fc.property(sendable, (body) =>
    deepStrictEqual(oracle.unpack(Buffer.from(pack(body))), body),
  );
  fc.assert(property, { seed: SEED, numRuns: 1000 });
});

test("at each change of width, the bytes are those that msgpackr writes", () => {
  const around = (edges: number[]) => edges.flatMap((edge) => [edge - 1, edge, edge + 1]);
  const powers = around([5, 7, 8, 15, 16, 31, 32, 34].map((bits) => 2 ** bits));
  const signed = powers.flatMap((power) => [power, -power]);
  const values = [
    ...signed,
    ...signed.flatMap((seconds) => [new Date(1000 * seconds), new Date(1000 * seconds + 999)]),
    ...[0n, -(2n ** 63n), 2n ** 63n - 1n, 2n ** 63n, new Date(0)],
    ...around([1, 11, 16, 32, 86, 128, 256, 2 ** 15, 2 ** 16]).flatMap((length) => [
      ...["x", "é", "世", "🌊"].map((character) => character.repeat(length)),
      Buffer.alloc(length, 7),
      new Array(length).fill(null),
    ]),
  ];
  for (const value of values) {
    const bytes = Buffer.from(pack({ value }));
    deepStrictEqual(bytes, Buffer.from(oracle.pack({ value })));
    deepStrictEqual(new BodyReader(bytes).read(0, bytes.length, false), { value });
  }
});

test("a written body stays as it is while others are written", () => {
  const bodies = range(3000).map((id) => ({ id, inner: { text: "é".repeat(id % 90), no() {} } }));
  deepStrictEqual(
    bodies.map(pack).map((bytes) => read(bytes)),
    JSON.parse(JSON.stringify(bodies)),
  );
});

test("one reader reads a frame's bodies in any order, and tells alike keys apart", () => {
  const keys = range(6000).map((index) => `same${"-".repeat(index % 24)}${index >> 3}end`);
  const bodies = [...keys, "a", "b", "a\0", "é", "Ã©"].map((key) => ({ [key]: key }));
  let end = 0;
  const spans = bodies.map((body) => ({ body, start: end, end: (end += pack(body).length) }));
  const reader = new BodyReader(Buffer.concat(bodies.map(pack)));
  for (const { body, start, end } of [...spans, ...spans.toReversed()])
    deepStrictEqual(reader.read(start, end, false), body);
});

test.each([
  ["a short float", "ca3fc00000", 1.5],
  ["keys that are numbers, booleans and nil", "830101c302c003", { 1: 1, true: 2, null: 3 }],
  ["a key that would set the prototype", "81a95f5f70726f746f5f5f81a16101", { __proto_: { a: 1 } }],
  ["text that is not UTF-8", "a361ff62", "a\ufffdb"],
  ["nanoseconds", "d7ff1d6f345400000001", new Date(1123)],
  ["the extension for undefined", "91d40000", [undefined]],
])("another writer may send %s", (_, hex, value) => {
  for (let round = 0; round < 2; round++) deepStrictEqual(read(fromHex(hex)), value);
});

test("msgpackr's own extensions are read", () => {
  const rows = range(6).map((id) => ({ id }));
  const body = [rows, new Set([1]), /a/g, Float32Array.of(1), 2n ** 70n];
  deepStrictEqual(read(new Packr({ moreTypes: true }).pack(body)), body);
});

test("64-bit integers may be read as numbers, where those are exact", () => {
  const limit = 2n ** 53n;
  const bytes = pack([1n, limit, -limit, limit + 1n, -limit - 1n]);
  deepStrictEqual(read(bytes, "number"), [1, 2 ** 53, -(2 ** 53), limit + 1n, -limit - 1n]);
});

test("bytes are copied out of a small body, and are a view of a larger one", () => {
  for (const size of [136, 137]) {
    const frame = pack([new Uint8Array(size)]);
    expect((read(frame) as Buffer[])[0].buffer === frame.buffer).toBe(frame.length > 139);
  }
});

test("damaged bodies are read as msgpackr reads them, or not at all", () => {
  const edits = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { minLength: 1, maxLength: 3 });
  let accepted = 0;
  const property = fc.property(sendable, edits, fc.nat(3), (value, changes, cut) => {
    const whole = Buffer.from(pack(value));
    for (const [at, byte] of changes) whole[at % whole.length] = byte;
    const body = cut === 0 && whole.length > 1 ? whole.subarray(0, -1) : whole;
    // What follows it in the frame would complete it.
    const reader = new BodyReader(Buffer.concat([whole, Buffer.alloc(40)]));
    let own: unknown;
    try {
      own = reader.read(0, body.length, false);
    } catch {
      try {
        read(body);
      } catch (error) {
        expect(error).toMatchObject({ code: "INVALID_BODY" });
      }
      return;
    }
    accepted++;
    // msgpackr wraps a timestamp around if no Date can hold it.
    if (!inspect(own, { depth: null }).includes("Invalid Date"))
      deepStrictEqual(own, oracle.unpack(body));
  });
  fc.assert(property, { seed: SEED, numRuns: 3000 });
  expect(accepted).toBeGreaterThan(500);
});

test.each([
  ...["dd", "df", "db", "c6", "c9"].map((type) => [`a length after ${type}`, `${type}ffffffff01`]),
  ["nested arrays that each claim the rest", `${"dd000f0000".repeat(5000)}${"00".repeat(2 ** 20)}`],
  ["endless arrays", `${"91".repeat(200_000)}00`],
  ["endless maps", `${"81a161".repeat(200_000)}00`],
  ["a second value", "0101"],
])("a body is refused for %s", async (_, hex) => {
  await expectError(() => read(fromHex(hex)), "INVALID_BODY", "not valid MessagePack");
});

test("a kept string or key keeps no frame in memory", async () => {
  const program = `
    const { pack, unpack } = require("#internal/wire/body");
    const frames = [];
    const kept = Array.from({ length: 50 }, (_, index) => {
      const body = pack({ ["a rather long key " + index]: "and its value, " + index });
      const frame = Buffer.concat([body], 2 ** 19);
      frames.push(new WeakRef(frame.buffer));
      return unpack(frame, 0, body.length);
    });
    setImmediate(() => {
      gc();
      assert.ok(frames.every((frame) => !frame.deref()));
      assert.ok(process.memoryUsage().heapUsed < (kept.length / 2) * 2 ** 19);
    });`;
  const { exited } = runNode(["--expose-gc", "-e", program]);
  expect(await exited).toMatchObject({ code: 0, stderr: "" });
});
