import fc from "fast-check";
import { expect, test } from "vitest";
import { frameStart, GREETING, MORE, readyCommand, ZmtpReader } from "#internal/wire/zmtp";

/** Each gives the reader the start of some bytes, and returns how many it took. */
const feeders = {
  filled(reader, bytes) {
    const count = bytes.copy(reader.space());
    if (count === 0) throw new Error("The reader offers no space");
    reader.filled(count);
    return count;
  },
  push(reader, bytes) {
    reader.push(Buffer.from(bytes));
    return bytes.length;
  },
};

test.each(["filled", "push"])("by %s, frames come out whole however the stream is cut", (way) => {
  const sizes = fc.array(fc.oneof(fc.constantFrom(0, 1, 255, 256), fc.nat(2000), fc.nat(50_000)));
  const cuts = fc.array(
    fc.oneof(fc.integer({ min: 1, max: 10 }), fc.integer({ min: 1, max: 99_999 })),
    { minLength: 1 },
  );
  const property = fc.property(sizes, cuts, (sizes, cuts) => {
    const bodies = sizes.map((size, index) => Buffer.alloc(size, index));
    const frames = bodies.flatMap((body, index) => [
      frameStart(body.length, undefined, index % 2 ? MORE : 0),
      body,
    ]);
    const stream = Buffer.concat([GREETING, readyCommand("id"), ...frames]);
    const seen = [];
    const reader = new ZmtpReader({
      greeting: (mechanism) => seen.push(mechanism),
      command: (name) => seen.push(name),
      frame: (body, hasMore) => seen.push(body, hasMore),
      oversized: () => seen.push("oversized"),
    });
    for (let at = 0, turn = 0; at < stream.length; turn++) {
      at += feeders[way](reader, stream.subarray(at, at + cuts[turn % cuts.length]));
    }
    // Compared only now, since a frame must not change once it is handed over.
    expect(seen.map(String)).toEqual([
      "NULL",
      "READY",
      ...bodies.flatMap((body, index) => [body, index % 2 === 1]).map(String),
    ]);
  });
  fc.assert(property, { seed: 1, numRuns: 150 });
});
