import { expect, test } from "vitest";
import { eventually } from "../support/brokers";
import { startBehindProxy } from "../support/faults";
import { expectError, receiveBodies, statsReach } from "../support/messages";

test("a keyed send that a link left unanswered is repeated in its order, and queued once", async () => {
  const { proxy, far, near, events } = await startBehindProxy({ graceMs: 0 });
  proxy.freeze();
  const body = Buffer.from("second");
  const keyed = [far.send("jobs", "first", { key: "1" }), far.send("jobs", body, { key: "2" })];
  body.fill(0);
  far.post("jobs", "third", { key: "3" });
  const plain = expectError(far.send("jobs", "plain"), "OUTCOME_UNKNOWN");
  // As if the first had arrived, and only its answer were lost.
  await near.send("jobs", "first", { key: "1" });
  proxy.sever();
  await eventually(() => expect(events).toEqual(["disconnect"]));
  const later = far.send("jobs", "later");
  await statsReach(near, { clientsLost: 1 });
  proxy.mend();

  expect(await Promise.all(keyed)).toEqual([{ duplicate: true }, { duplicate: false }]);
  await Promise.all([plain, later, far.confirm()]);
  expect(await receiveBodies(near, "jobs", 4)).toEqual([
    "first",
    Buffer.from("second"),
    "third",
    "later",
  ]);
  expect(await near.stats()).toMatchObject({ accepted: 4 });
  await far.close();
});

test("a keyed send that waited for room waits again on the new link, unless it was aborted", async () => {
  const { proxy, far, near } = await startBehindProxy({ graceMs: 0, capacity: 1 });
  const stop = new AbortController();
  await near.send("jobs", 0);
  const aborted = far.send("jobs", 1, { key: "1", wait: true, signal: stop.signal });
  const kept = far.send("jobs", 2, { key: "2", wait: true });
  await far.stats();
  proxy.sever();
  stop.abort();
  await statsReach(near, { clientsLost: 1 });
  proxy.mend();
  await expectError(aborted, "OUTCOME_UNKNOWN");
  expect(await receiveBodies(near, "jobs", 2)).toEqual([0, 2]);
  expect(await kept).toEqual({ duplicate: false });
  await far.close();
});
