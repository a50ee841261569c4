// Arbitrary bodies, for property tests.
import fc from "fast-check";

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

export const text = fc.oneof(
  fc.string({ unit: "binary", maxLength: 100, size: "max" }),
  fc.string({ maxLength: 100, size: "max" }).map((rest) => `\ufeff${rest}`),
);
export const key = fc
  .oneof(fc.constantFrom(...ODD_KEYS), text)
  .filter((key) => key !== "__proto__");
export const { sendable } = fc.letrec((tie) => ({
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
