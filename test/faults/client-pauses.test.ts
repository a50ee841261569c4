import { describe, expect, test } from "vitest";
import { TRANSPORTS } from "../support/brokers";
import { fixturePath } from "../support/faults";
import { block, startPair } from "../support/messages";
import { runNode } from "../support/processes";

test.each([61, 86_400, -61])(
  "after a clock step of %i s, new messages have their whole TTL",
  async (step) => {
    const { stdout } = await runNode([fixturePath("stepped-clock"), String(step)]).exited;
    expect(JSON.parse(stdout)).toEqual([0, 1, 2].map((body) => [body, 60]));
  },
);

describe.each(TRANSPORTS)("over %s", (transport) => {
  test("a caller's own busy event loop is no timeout", async () => {
    const { a, b } = await startPair(transport);
    await b.respond("work", () => "reply");
    await a.send("jobs", "job");
    const outcomes = [
      a.request("work", 0, { timeoutMs: 100 }),
      a.receive("jobs", { timeoutMs: 100 }),
    ];
    block(400);
    expect(await Promise.all(outcomes)).toMatchObject(["reply", { body: "job" }]);
  });
});
