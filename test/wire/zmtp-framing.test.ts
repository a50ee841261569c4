import fc from "fast-check";
import { expect, test } from "vitest";
import { frameStart, GREETING, readyCommand, ZmtpReader } from "#internal/wire/zmtp";

test("frames come out whole however the stream is cut", () => {
  const sizes = fc.array(fc.oneof(fc.constantFrom(0, 1, 255, 256), fc.nat(2000), fc.nat(50_000)));
  const cuts = fc.array(
    fc.oneof(fc.integer({ min: 1, max: 10 }), fc.integer({ min: 1, max: 99_999 })),
    { minLength: 1 },
  );
  const property = fc.property(sizes, cuts, (sizes, cuts) => {
    const bodies = sizes.map((size, index) => Buffer.alloc(size, index));
    const frames = bodies.flatMap((body) => [frameStart(body.length), body]);
    const stream = Buffer.concat([GREETING, readyCommand("id"), ...frames]);
    const seen = [];
    const reader = new ZmtpReader({
      greeting: (mechanism) => seen.push(mechanism),
      command: (name) => seen.push(name),
      message: (body) => seen.push(body),
      oversized: () => seen.push("oversized"),
    });
    for (let at = 0, turn = 0; at < stream.length; turn++) {
      const count = stream.copy(reader.space(), 0, at, at + cuts[turn % cuts.length]);
      if (count === 0) throw new Error("The reader offers no space");
      at += count;
      reader.filled(count);
    }
    // Compared only now, since a frame must not change once it is handed over.
    expect(seen.map(String)).toEqual(["NULL", "READY", ...bodies.map(String)]);
  });
  fc.assert(property, { seed: 1, numRuns: 150 });
});
