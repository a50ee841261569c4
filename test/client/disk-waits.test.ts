import { expect, test } from "vitest";
import { DiskWaits } from "#internal/client/link/disk-waits";
import { AwaitedOperation } from "#internal/client/link/operation";
import { peek } from "#internal/wire/ops";
import { range } from "../support/messages";

const TICK_MS = 250;
const TIMEOUT_TICKS = 4;

function waitingOp(waits: DiskWaits) {
  const op = new AwaitedOperation(peek({ channel: Buffer.from("jobs"), cursor: 0, limit: 1 }));
  waits.began(op, 0);
  return op;
}

test("an op outlasts the timeout while the disk answers those before it", () => {
  const waits = new DiskWaits(TIMEOUT_TICKS * TICK_MS);
  const ops = range(10).map(() => waitingOp(waits));
  for (const op of ops) {
    for (let round = 0; round < TIMEOUT_TICKS; round++)
      expect(waits.tick(TICK_MS, ops)).toEqual([]);
    waits.answered(op, 0);
  }
});

test("answers to later ops do not keep a stuck one waiting", () => {
  const waits = new DiskWaits(TIMEOUT_TICKS * TICK_MS);
  const stuck = waitingOp(waits);
  for (let round = 0; round < TIMEOUT_TICKS; round++) {
    const later = waitingOp(waits);
    expect(waits.tick(TICK_MS, [stuck, later])).toEqual([]);
    waits.answered(later, 0);
  }
  expect(waits.tick(TICK_MS, [stuck])).toEqual([stuck]);
});
