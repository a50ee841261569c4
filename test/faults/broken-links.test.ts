import { expect, test } from "vitest";
import { eventually } from "../support/brokers";
import { startBehindProxy } from "../support/faults";
import { collect, statsReach } from "../support/messages";

test("a half-open connection is noticed and replaced, and nothing is lost", async () => {
  const { proxy, far, near, events } = await startBehindProxy();
  const down = await collect(far, "down");
  const up = await collect(near, "up");
  proxy.freeze();
  await Promise.all([near.send("down", 1), far.send("up", 2)]);
  await eventually(() => expect([down, up]).toEqual([[1], [2]]));
  expect(events).toEqual(["disconnect", "resumed"]);
});

test("a client that only listens notices a half-open connection too", async () => {
  const { proxy, far, near } = await startBehindProxy({ silenceMs: 2000 });
  const inbox = far.newChannel();
  await far.groupAdd("room", inbox);
  const bodies = await collect(far, inbox);
  proxy.freeze();
  await new Promise((resolve) => far.once("reconnect", resolve));
  await statsReach(near, { memberships: 1, subscriptions: 1, clientsLost: 1 });
  await near.groupSend("room", "again");
  await eventually(() => expect(bodies).toEqual(["again"]));
});

test("a request in progress survives a short break", async () => {
  const { proxy, far, near } = await startBehindProxy({ graceMs: 30_000 });
  let calls = 0;
  await near.respond("cut", () => (proxy.cut(), ++calls));
  expect(await far.request("cut", null)).toBe(1);
  expect(calls).toBe(1);
});

test("a send that had left when the link ended is OUTCOME_UNKNOWN, and later ones go on", async () => {
  const { broker, proxy, far, near, events } = await startBehindProxy({ graceMs: 50 });
  const bodies = await collect(near, "jobs");
  proxy.freeze();
  far.post("jobs", "posted");
  const outcomes = Promise.allSettled([far.send("jobs", "sent"), far.confirm()]);
  await new Promise(setImmediate);
  proxy.sever();
  await statsReach(broker, { clientsLost: 1 });
  await eventually(() => expect(far.connected).toBe(false));
  const later = far.send("jobs", "later");
  proxy.mend();

  const unknown = { reason: { code: "OUTCOME_UNKNOWN" } };
  expect(await outcomes).toMatchObject([unknown, unknown]);
  await later;
  await eventually(() => expect(bodies).toEqual(["later"]));
  expect(events).toEqual(["disconnect", "restored"]);
});

test.each([
  ["resumed", 30_000],
  ["restored", 0],
])("what timed out before it left never arrives once the link is %s", async (event, graceMs) => {
  const { proxy, far, near, events } = await startBehindProxy({ graceMs }, { timeoutMs: 1000 });
  const bodies = await collect(near, "jobs");
  proxy.sever();
  await eventually(() => expect(far.connected).toBe(false));
  far.post("jobs", "posted");
  const outcomes = await Promise.allSettled([
    far.send("jobs", "sent"),
    far.confirm(),
    far.groupAdd("room", "jobs"),
    far.subscribe("other", () => {}),
  ]);
  expect(outcomes).toMatchObject(Array(4).fill({ reason: { code: "TIMEOUT" } }));

  proxy.mend();
  await eventually(() => expect(events).toEqual(["disconnect", event]));
  await far.send("jobs", "later");
  await eventually(() => expect(bodies).toEqual(["later"]));
  expect(await near.stats()).toMatchObject({ accepted: 1, memberships: 0, subscriptions: 1 });
});

test("memberships come back as they last stood, whoever changed them and when", async () => {
  const { broker, proxy, far, near, events } = await startBehindProxy({ graceMs: 50 });
  const inbox = far.newChannel();
  for (const group of ["own", "self-discarded", "discarded", "discarded-unheard", "discarded-away"])
    await far.groupAdd(group, inbox);
  await far.groupDiscard("self-discarded", inbox);
  await near.groupAdd("added", inbox);
  await near.groupDiscard("discarded", inbox);
  await far.stats();

  proxy.freeze();
  await near.groupAdd("added-unheard", inbox);
  await near.groupDiscard("discarded-unheard", inbox);
  proxy.sever();
  await statsReach(broker, { clientsLost: 1, memberships: 0 });
  await near.groupAdd("added-away", inbox);
  await near.groupDiscard("discarded-away", inbox);

  const kept = ["own", "added", "added-unheard", "added-away"];
  for (const losses of [2, 3]) {
    proxy.mend();
    await eventually(() => expect(events).toHaveLength(2 * (losses - 1)));
    for (const group of kept) expect(await far.groupMembers(group), group).toEqual([inbox]);
    expect(await far.stats()).toMatchObject({ memberships: kept.length });
    proxy.sever();
    await statsReach(broker, { clientsLost: losses });
  }
});

test("a subscription that cannot be restored is a warning", async () => {
  const { broker, proxy, far, near, events } = await startBehindProxy({ graceMs: 0 });
  await far.subscribe("only!one", () => {});
  proxy.sever();
  await statsReach(broker, { clientsLost: 1 });
  await near.subscribe("only!one", () => {});
  proxy.mend();
  await eventually(() =>
    expect(events).toEqual(["disconnect", "restored", "warning SUBSCRIPTION_REFUSED"]),
  );
});

test("close during a short break waits for the link, and loses nothing", async () => {
  const { broker, proxy, far } = await startBehindProxy({ graceMs: 30_000 });
  proxy.sever();
  await eventually(() => expect(far.connected).toBe(false));
  far.post("jobs", 1);
  const closed = far.close();
  proxy.mend();
  await closed;
  await statsReach(broker, { queued: 1, clients: 1, clientsLost: 0 });
});
