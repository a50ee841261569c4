import fc from "fast-check";
import { expect, test } from "vitest";
import { CallTable } from "#internal/client/request/call-table";

test("the table holds what a Map would, as it grows and empties, and gives no id twice", () => {
  const steps = fc.array(fc.tuple(fc.nat(700), fc.constantFrom(1, 2, 50)), { maxLength: 6 });
  const property = fc.property(steps, (rounds) => {
    const table = new CallTable<{ id: number }>();
    const model = new Map<number, { id: number }>();
    const ended: { id: number }[] = [];
    for (const [added, endEvery] of rounds) {
      for (let left = added; left > 0; left--) {
        const call = { id: table.nextId() };
        table.add(call);
        model.set(call.id, call);
      }
      for (const call of [...model.values()].filter((_, index) => index % endEvery === 0)) {
        expect(table.delete(call)).toBe(model.delete(call.id));
        ended.push(call);
      }
      expect(table.all()).toEqual([...model.values()]);
      expect([...model.values()].every((call) => table.get(call.id) === call)).toBe(true);
      expect(ended.some((call) => table.get(call.id) ?? table.delete(call))).toBe(false);
    }
  });
  fc.assert(property, { seed: 20_270_102, numRuns: 30 });
});
