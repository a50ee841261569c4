import { deepStrictEqual } from "node:assert";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { pack, unpack } from "#internal/wire/body";
import { TRANSPORTS } from "../support/brokers";
import { collect, expectError, range, sendAll, startPair, statsReach } from "../support/messages";
import { runNode } from "../support/processes";

const SEED = 20_240_611;
const ODD_KEYS = [
  "constructor",
  "toJSON",
  "hasOwnProperty",
  "then",
  "length",
  "",
  "0",
  "\ufeffkey",
];

const text = fc.oneof(
  fc.string({ unit: "binary", maxLength: 100, size: "max" }).filter((text) => text[0] !== "\ufeff"),
  fc.string({ maxLength: 20 }).map((rest) => `\ufeff${rest}`),
);
const key = fc.oneof(fc.constantFrom(...ODD_KEYS), text).filter((key) => key !== "__proto__");
const { sendable } = fc.letrec((tie) => ({
  sendable: fc.oneof(
    { maxDepth: 4 },
    fc.constantFrom(null, true, false, -0, NaN, Infinity, 2 ** 32, -(2 ** 31) - 1, 2 ** 53),
    fc.integer(),
    fc.double(),
    fc.bigInt({ min: -(2n ** 63n), max: 2n ** 64n - 1n }),
    fc.date({ noInvalidDate: true }),
    fc.date({ min: new Date(-5000), max: new Date(2 ** 35 * 1000), noInvalidDate: true }),
    text,
    fc.uint8Array().map((bytes) => Buffer.from(bytes)),
    { weight: 3, arbitrary: fc.array(tie("sendable"), { maxLength: 5 }) },
    {
      weight: 3,
      arbitrary: fc.array(fc.tuple(key, tie("sendable")), { maxLength: 5 }).map(Object.fromEntries),
    },
  ),
}));

function roundTrip(body: unknown) {
  const bytes = Buffer.from(pack(body));
  return unpack(bytes, 0, bytes.length);
}

test("every supported value survives the codec", () => {
  const property = fc.property(sendable, (body) => deepStrictEqual(roundTrip(body), body));
  fc.assert(property, { seed: SEED, numRuns: 2000 });
});

test("a large body with a negative zero survives the codec", () => {
  const body = range(20_000).map((id) => ({ id, zero: -0, text: "x".repeat(id % 50) }));
  deepStrictEqual(roundTrip(body), body);
});

test("any value survives the codec, or is refused", () => {
  const anything = fc.anything({
    withBigInt: true,
    withBoxedValues: true,
    withDate: true,
    withMap: true,
    withSet: true,
    withSparseArray: true,
    stringUnit: "binary",
    maxDepth: 2,
    maxKeys: 3,
  });
  const outcomes = new Set();
  const property = fc.property(anything, (body) => {
    let arrived;
    try {
      arrived = roundTrip(body);
    } catch (error) {
      outcomes.add(error.code);
      expect(error.message).toMatch("would not arrive");
      return;
    }
    outcomes.add("equal");
    deepStrictEqual(arrived, body);
  });
  fc.assert(property, { seed: SEED, numRuns: 2000 });
  expect(outcomes).toEqual(new Set(["equal", "INVALID_BODY"]));
});

const circular: unknown[] = [];
circular.push(circular);

test.each([
  ["undefined", { a: undefined }],
  ["a symbol", Symbol("a")],
  ["a function", { toJSON: () => 1 }],
  ["circular", circular],
  ["surrogate", "\ud800"],
  ["surrogate", { "\ud800": 1 }],
  ["unsafe key", JSON.parse('{ "__proto__": 1 }')],
  ["64 bits", 2n ** 64n],
  ["invalid Date", new Date(NaN)],
  ["Float64Array", new Float64Array(1)],
  ["Point", new (class Point {})()],
  ["byte-order mark", `\ufeff${"x".repeat(62)}`],
])("a body is refused, and the error says %s", async (problem, body) => {
  await expectError(() => pack(body), "INVALID_BODY", problem);
});

test("the longest marked text survives without msgpackr's native part", async () => {
  const program = `
    const { pack, unpack } = require("#internal/wire/body");
    const bytes = pack("\\ufeff" + "x".repeat(61));
    console.log(unpack(bytes, 0, bytes.length).length);`;
  const env = { ...process.env, MSGPACKR_NATIVE_ACCELERATION_DISABLED: "true" };
  expect(await runNode(["-e", program], { env }).exited).toMatchObject({ stdout: "62\n" });
});

describe.each(TRANSPORTS)("over %s", (transport) => {
  test("bodies that share a batch arrive equal", async () => {
    const { a, b } = await startPair(transport);
    const sent = fc.sample(sendable, { seed: SEED + 1, numRuns: 500 });
    const arrived = await collect(b, "jobs");
    await sendAll(a, "jobs", sent);
    await statsReach(a, { consumed: sent.length });
    deepStrictEqual(arrived, sent);
  });

  test("the caller may reuse a buffer, and a kept body never changes", async () => {
    const { a, b } = await startPair(transport);
    const kept = await collect(b, "jobs");
    const bodyOf = (index: number, bytes: Buffer) => (index % 2 ? bytes : { bytes });
    const reused = Buffer.alloc(300);
    for (const index of range(3000)) {
      a.post("jobs", bodyOf(index, reused.fill(index)));
      if (index % 500 === 0) await a.confirm();
    }
    await statsReach(a, { consumed: 3000 });
    deepStrictEqual(
      kept,
      range(3000).map((index) => bodyOf(index, Buffer.alloc(300, index))),
    );

    await b.respond("echo", (body) => body);
    const reply = a.request("echo", reused.fill(1));
    const parts = a.requestStream("echo", reused.fill(2));
    reused.fill(3);
    deepStrictEqual(
      [await reply, (await parts.next()).value],
      [Buffer.alloc(300, 1), Buffer.alloc(300, 2)],
    );
  });

  test("bytes inside small bodies stay apart, and a map may have any number of keys", async () => {
    const { a, b } = await startPair(transport);
    const wide = Object.fromEntries(range(70_000).map((index) => [`k${index}`, index]));
    const bodies = [{ bytes: Buffer.of(1) }, { bytes: Buffer.of(2) }, wide];
    for (const body of bodies) await a.send("jobs", body);
    const received = await Promise.all(bodies.map(() => b.receive("jobs")));
    deepStrictEqual(
      received.map(({ body }) => body),
      bodies,
    );
  });

  test("the smallest and the largest bodies arrive", async () => {
    const { a, b } = await startPair(transport);
    for (const size of [0, 4 * 2 ** 20]) {
      const body = Buffer.alloc(size, "pattern");
      await a.send("jobs", body);
      expect(body.equals((await b.receive("jobs")).body)).toBe(true);
    }
  });
});
