import { deepStrictEqual } from "node:assert";
import { runInNewContext } from "node:vm";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { pack, unpack } from "#internal/wire/body";
import { key, sendable, text } from "../support/bodies";
import { TRANSPORTS } from "../support/brokers";
import { collect, expectError, range, sendAll, startPair, statsReach } from "../support/messages";

const SEED = 20_240_611;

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

test("what JSON keeps arrives as JSON would give it", () => {
  const anything = fc.anything({
    key,
    values: [fc.boolean(), fc.integer(), text, fc.constantFrom(null, undefined, Symbol(), () => 1)],
    withBoxedValues: true,
    withNullPrototype: true,
    withSparseArray: true,
    maxDepth: 3,
    maxKeys: 3,
  });
  const property = fc.property(anything, (value) =>
    deepStrictEqual(roundTrip([value]), JSON.parse(JSON.stringify([value]))),
  );
  fc.assert(property, { seed: SEED, numRuns: 1000 });
});

class User {
  name = "a";
  nickname = undefined;
  get initial() {
    return this.name[0];
  }
}
class Wallet {
  #coins = 1;
  get coins() {
    return this.#coins;
  }
}
const keyed = { toJSON: (key: string) => `at ${key}` };
const foreign = (source: string) => runInNewContext(`(${source})`);

test.each([
  ["a class instance", new User(), { name: "a" }],
  ["an empty instance", new (class Ping {})(), {}],
  ["toJSON", { a: keyed, b: [keyed], c: { toJSON() {} } }, { a: "at a", b: ["at 0"] }],
  ["toJSON of the whole", keyed, "at "],
  ["toJSON once", { toJSON: () => ({ ...keyed, at: new Date(1) }) }, { at: new Date(1) }],
  ["toJSON of a Map", Object.assign(new Map(), keyed), "at "],
  ["a URL", new URL("http://a/"), "http://a/"],
  ["boxed values", [Object(-0), Object(1n), Object("a")], [-0, 1n, "a"]],
  ["inherited keys", Object.assign(Object.create({ a: 1 }), { b: 2 }), { b: 2 }],
  ["a null-prototype chain", Object.create(Object.create(null)), {}],
  ["holes beside -0", Object.assign([-0], { 2: undefined }), [-0, null, null]],
  ["half a pair", { "a\ud83d": "\ude00" }, { "a\ufffd": "\ufffd" }],
  ["half a pair in long text", `${"x".repeat(99)}\ud83d`, `${"x".repeat(99)}\ufffd`],
  [
    "another realm's values",
    foreign("{ at: [new Date(5)], bytes: Uint8Array.of(1, 2).subarray(1), n: new Number(1) }"),
    { at: [new Date(5)], bytes: Buffer.of(2), n: 1 },
  ],
])("a body may hold %s", (_, body, arrived) => {
  deepStrictEqual(roundTrip(body), arrived);
});

test("a getter is read once, and the body is left as it was", () => {
  let reads = 0;
  const body = Object.freeze({
    get count() {
      return ++reads;
    },
    list: Object.freeze([keyed]),
  });
  deepStrictEqual(roundTrip(body), { count: 1, list: ["at 0"] });
  expect(reads).toBe(1);
});

const circular: unknown[] = [];
circular.push(circular);

test.each([
  ["undefined", undefined],
  ["undefined", { toJSON() {} }],
  ["a symbol", Symbol("a")],
  ["a function", () => 1],
  ["circular", circular],
  ["unsafe key", JSON.parse('{ "__proto__": 1 }')],
  ["64 bits", 2n ** 64n],
  ["invalid Date", new Date(NaN)],
  ["Float64Array", new Float64Array(1)],
  ["Wallet", new Wallet()],
  ["Headers", new Headers({ a: "b" })],
  ["URLSearchParams", new URLSearchParams("a=b")],
  ["Error", Object.assign(new Error("a"), { code: 1 })],
  ["items", new Array(2 ** 30)],
  ...["Map", "Set", "WeakMap", "Error", "RegExp", "ArrayBuffer"].map((kind) => [
    `body["a"][0] is an instance of ${kind}`,
    foreign(`{ a: [Object.assign(new ${kind}(), { extra: 1 })] }`),
  ]),
])("a body is refused, and the error says %s", async (problem, body) => {
  await expectError(() => pack(body), "INVALID_BODY", problem);
});

test("a large body leaves no large buffer behind", () => {
  pack({ text: "x".repeat(2 ** 20) });
  expect(pack({}).buffer.byteLength).toBeLessThan(2 ** 20);
});

test("another language's keys arrive as text or in a Map, or the error says which cannot", async () => {
  const read = (hex: string) => unpack(Buffer.from(hex, "hex"), 0, hex.length / 2);
  deepStrictEqual(read("9182c4016181c40162c401ff0102"), [{ a: { b: Buffer.of(255) }, 1: 2 }]);
  deepStrictEqual(read("81c401ff01"), new Map([[Buffer.of(255), 1]]));
  await expectError(() => read("8192010201"), "INVALID_BODY", '[ 1, 2 ]" is not text');
  deepStrictEqual(
    read("82a16101c4016102"),
    new Map<unknown, number>().set("a", 1).set(Buffer.from("a"), 2),
  );
});

test.each([0, 61, 62, 100, 70_000])("marked text of length %i survives", (length) => {
  const text = `\ufeff${"x".repeat(length)}`;
  const body = { [text]: [text, `\ufeff${text}`, Buffer.from(text)] };
  for (const sent of [text, body]) {
    deepStrictEqual(roundTrip(sent), sent);
    // With a key of bytes, it is msgpackr that reads.
    const rare = Buffer.concat([Buffer.from("81c40161", "hex"), pack(sent)]);
    deepStrictEqual(unpack(rare, 0, rare.length), { a: sent });
  }
});

test("a getter may send, and a body that fails half way leaves nothing behind", async () => {
  const { a, b } = await startPair("tcp");
  const arrived = await collect(b, "jobs");
  const sending = (inner: unknown) => ({
    before: "a",
    get middle() {
      return a.post("jobs", inner);
    },
    after: "z",
  });
  a.post("jobs", sending(sending({ text: "x".repeat(50_000) })));
  await expectError(() => a.post("jobs", [sending(1), new Map()]), "INVALID_BODY", "body[1] is");
  await expectError(() => a.post("jobs", sending(new Set())), "INVALID_BODY", "Set");
  a.post("jobs", { last: true });
  await statsReach(a, { consumed: 5 });
  const outer = { before: "a", middle: true, after: "z" };
  deepStrictEqual(arrived, [{ text: "x".repeat(50_000) }, outer, outer, 1, { last: true }]);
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
