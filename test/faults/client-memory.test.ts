import { expect, test } from "vitest";
import { fixturePath } from "../support/faults";
import { runNode } from "../support/processes";

async function keptMiB(scenario: string) {
  const { code, stdout, stderr } = await runNode([
    "--expose-gc",
    fixturePath("client-memory"),
    scenario,
  ]).exited;
  expect({ code, stderr }).toEqual({ code: 0, stderr: "" });
  return JSON.parse(stdout) as number;
}

test("small buffered messages do not keep other traffic's frames, and arrive whole", async () => {
  expect(await keptMiB("buffered")).toBeLessThan(8);
});

test("a client forgets the names that it no longer sends to", async () => {
  expect(await keptMiB("names")).toBeLessThan(4);
});
