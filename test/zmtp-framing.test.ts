import fc from "fast-check";
import { expect, test } from "vitest";
import { frameHeader, GREETING, readyCommand, ZmtpReader } from "../dist/client/zmtp.js";

test("frames come out whole however the stream is cut", () => {
  const sizes = fc.array(fc.oneof(fc.constantFrom(0, 1, 255, 256), fc.nat(2000)));
  const cuts = fc.array(
    fc.oneof(fc.integer({ min: 1, max: 10 }), fc.integer({ min: 1, max: 999 })),
    { minLength: 1 },
  );
  const property = fc.property(sizes, cuts, (sizes, cuts) => {
    const bodies = sizes.map((size, index) => Buffer.alloc(size, index));
    const frames = bodies.flatMap((body) => [frameHeader(body.length), body]);
    const stream = Buffer.concat([GREETING, readyCommand("id"), ...frames]);
    const seen = [];
    const reader = new ZmtpReader({
      greeting: (mechanism) => seen.push(mechanism),
      command: (name) => seen.push(name),
      message: (body) => seen.push(body.toString("hex")),
      oversized: () => seen.push("oversized"),
    });
    for (let at = 0, turn = 0; at < stream.length; turn++) {
      reader.push(stream.subarray(at, (at += cuts[turn % cuts.length])));
    }
    expect(seen).toEqual(["NULL", "READY", ...bodies.map((body) => body.toString("hex"))]);
  });
  fc.assert(property, { seed: 1, numRuns: 300 });
});
