import { expect, test } from "vitest";
import { run, runNode } from "./support/processes";

test("the benchmark counts messages through three processes, and names a missing peer", async () => {
  const built = await run("bash", ["scripts/bench.sh", "--help"]).exited;
  expect(built.stdout).toContain("post/64");

  const args = ["build/bench/main.js", "--quick", "--json", "post/64"];
  const { code, stdout } = await runNode(args, { env: { PATH: "/nonexistent" } }).exited;
  expect(code).toBe(0);
  const [headrace, redis, nats, relay] = JSON.parse(stdout).results[0].rows;
  expect(headrace.figures.value).toBeGreaterThan(0);
  expect(relay.figures.value).toBeGreaterThan(0);
  expect(redis.skipped).toBe("redis-server is not installed");
  expect(nats.skipped).toBe("nats-server is not installed");
  expect(headrace.verdict).toBeUndefined();
});
