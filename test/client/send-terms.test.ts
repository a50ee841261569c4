import { expect, test } from "vitest";
import { SendTerms } from "#internal/client/send/send-terms";

const options = { ttlMs: 10, delayMs: 20, key: "a", wait: true };
const terms = SendTerms.SEND.with(options);

test("terms that are made from the same options are equal", () => {
  expect(terms.equals(SendTerms.SEND.with({ ...options }))).toBe(true);
  expect(SendTerms.POST.equals(SendTerms.POST.with({ ttlMs: undefined }))).toBe(true);
});

// A field that `equals` forgot would let unlike messages share an op.
const shared = Object.keys(terms).filter((field) => field !== "key");
test.each(shared)("terms that differ only in %s are not equal", (field) => {
  const other = Object.assign(SendTerms.SEND.with(options), { [field]: Symbol() });
  expect(terms.equals(other)).toBe(false);
});

test("messages with any keys may share an op, but not with one that has none", () => {
  expect(terms.equals(SendTerms.SEND.with({ ...options, key: "b" }))).toBe(true);
  expect(terms.equals(SendTerms.SEND.with({ ...options, key: undefined }))).toBe(false);
});
