// Real clients against the real broker, over a simulated network and clock. CONTRIBUTING.md has the
// commands for longer runs.
import { writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { PATHS } from "./model/paths";
import { simulate } from "./model/run";

const DEFAULT_RUNS = 100;
const FIRST_SEED = Number(process.env.HEADRACE_SIM_SEED ?? 0);
const RUNS = Number(process.env.HEADRACE_SIM_RUNS ?? DEFAULT_RUNS);

test(
  "random programs get what the guarantees promise",
  { timeout: 90_000 + RUNS * 1000 },
  async () => {
    const failed = [];
    const unreached = new Set(PATHS);
    for (let seed = FIRST_SEED; seed < FIRST_SEED + RUNS && failed.length < 10; seed++) {
      const { failures, trace, scenario, reached } = await simulate(seed);
      for (const path of reached) unreached.delete(path);
      if (failures.length === 0) continue;
      const path = `build/simulation-${seed}.log`;
      writeFileSync(path, [JSON.stringify(scenario), ...trace, ""].join("\n"));
      failed.push(`Seed ${seed} (faults: ${scenario.faults}; see ${path}): ${failures[0]}`);
    }
    if (failed.length > 0)
      expect.fail(
        `${failed.join("\n")}\nRepeat one with HEADRACE_SIM_RUNS=1 HEADRACE_SIM_SEED=<seed>.`,
      );
    if (RUNS >= DEFAULT_RUNS) expect([...unreached], "what no run reached").toEqual([]);
  },
);

test("a seed replays the same run", async () => {
  const [first, other, again] = [await simulate(1), await simulate(2), await simulate(1)];
  expect(again.trace).toEqual(first.trace);
  expect(other.trace).not.toEqual(first.trace);
});
