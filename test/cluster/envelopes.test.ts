// Two peers over a simulated NATS that loses, delays and reorders, with a clock that the test turns.
import { setImmediate as nextTurn, setTimeout as sleep } from "node:timers/promises";
import fc from "fast-check";
import { expect, test } from "vitest";
import { GROUP_COPIES } from "#internal/cluster/ops/bridge-ops";
import { parcel } from "#internal/cluster/ops/parcel";
import { HEADER_BYTES, readHeader } from "#internal/cluster/peers/envelope";
import { Peer } from "#internal/cluster/peers/peer";

function makeSide(id: string) {
  const side = {
    wire: [] as Buffer[],
    got: [] as number[],
    sent: 0,
    uncrossed: 0,
    fellSilent: false,
    gapEnd: 0,
    hasNats: true,
    sequences: [] as number[],
  };
  const peer = new Peer("other", 1, {
    id,
    maxPayload: 400,
    publish: (_peer, _sequence, envelope) =>
      side.hasNats && side.wire.push(Buffer.from(envelope)) > 0,
    receive: (_peer, { name }) => side.got.push(Number(name)),
    afterApplied: (callback) => callback(),
    missedFrom() {},
    missedBy: (_peer, gapEnd) => (side.gapEnd = gapEnd),
    fellSilent: () => (side.fellSilent = true),
    countUncrossed: (count) => (side.uncrossed += count),
  });
  return Object.assign(side, { peer });
}

const actions = [
  "send",
  "send",
  "send",
  "deliver",
  "deliver",
  "deliver",
  "lose",
  "overtake",
  "tick",
  "nats",
] as const;
const step = fc.tuple(fc.constantFrom(...actions), fc.nat(1), fc.nat(999));

test("messages cross in order and at most once, and each that is missed is counted", async () => {
  let exactRunsWithLosses = 0;
  const property = fc.asyncProperty(
    fc.array(step, { minLength: 20, maxLength: 120 }),
    async (steps) => {
      const sides = [makeSide("aa".repeat(8)), makeSide("bb".repeat(8))];
      const deliver = (from: number, at = 0) => {
        const [envelope] = sides[from].wire.splice(at, 1);
        if (envelope)
          sides[1 - from].peer.receive(readHeader(envelope), envelope.subarray(HEADER_BYTES));
      };
      for (const [action, index, size] of steps) {
        const side = sides[index];
        if (action === "send") {
          const op = {
            name: `${side.sent++}`,
            amount: 1,
            lengths: [size],
            bodies: Buffer.alloc(size),
          };
          side.sequences.push(side.peer.send(parcel(GROUP_COPIES, op)));
        } else if (action === "lose") side.wire.shift();
        else if (action === "tick") side.peer.tick(2 * size, side.hasNats);
        else if (action === "nats") side.hasNats = size % 3 > 0;
        else deliver(index, action === "overtake" ? 1 : 0);
        if (size % 2) await nextTurn();
      }
      for (let round = 0; round < 4; round++) {
        for (const [index, side] of sides.entries()) {
          side.hasNats = true;
          side.peer.reconnected();
          await nextTurn();
          while (side.wire.length > 0) deliver(index);
        }
      }

      let missed = 0;
      for (const [index, { sent, peer, sequences, gapEnd }] of sides.entries()) {
        const { got } = sides[1 - index];
        expect(got).toEqual([...new Set(got)].sort((one, other) => one - other));
        // The sender has learned of each loss, and waits for nothing.
        expect(
          sequences.filter((sequence, number) => !got.includes(number) && sequence >= gapEnd),
        ).toEqual([]);
        await peer.settled();
        missed += sent - got.length;
      }
      const uncrossed = sides[0].uncrossed + sides[1].uncrossed;
      expect(uncrossed).toBeGreaterThanOrEqual(missed);
      if (sides.some(({ fellSilent }) => fellSilent)) return;
      expect(uncrossed).toBe(missed);
      if (missed > 0) exactRunsWithLosses++;
    },
  );
  await fc.assert(property, { seed: 15, numRuns: 400 });
  expect(exactRunsWithLosses).toBeGreaterThan(50);
});

type Side = ReturnType<typeof makeSide>;

function sendOne(side: Side) {
  side.peer.send(parcel(GROUP_COPIES, { name: `${side.sent++}`, amount: 1 }));
}

/** A second passes for `from`. What it has published reaches `to`, or else is lost. */
async function pass(from: Side, to?: Side) {
  from.peer.tick(1000, true);
  await nextTurn();
  for (const envelope of from.wire.splice(0))
    to?.peer.receive(readHeader(envelope), envelope.subarray(HEADER_BYTES));
}

test("a broker that hears another and is not heard by it stops waiting, and later recovers", async () => {
  const [a, b] = [makeSide("aa".repeat(8)), makeSide("bb".repeat(8))];
  sendOne(a);
  for (let second = 0; second < 8; second++) await Promise.all([pass(a), pass(b, a)]);
  expect(a).toMatchObject({ fellSilent: true, uncrossed: 1 });
  await a.peer.settled();

  await pass(a, b);
  await pass(b, a);
  sendOne(a);
  await pass(a, b);
  expect(b).toMatchObject({ got: [1], uncrossed: 0 });
});

test("a broker that was forgotten and is met again has its later losses counted", async () => {
  const [a, b] = [makeSide("aa".repeat(8)), makeSide("bb".repeat(8))];
  sendOne(a);
  await pass(a, b);
  // A new peer takes its first number from the clock.
  await sleep(2);
  const again = makeSide("aa".repeat(8));
  await pass(b, again);
  sendOne(again);
  for (let second = 0; second < 4; second++) await pass(again);
  expect(again.uncrossed).toBe(1);
});
