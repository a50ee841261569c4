import { once } from "node:events";
import { type AddressInfo, connect as connectSocket, createServer } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { connect } from "headrace";
import { expect, onTestFinished, test } from "vitest";
import { RetryDelays } from "#internal/client/link/retry-delays";
import { closing, eventually, startBroker } from "../support/brokers";
import { startBehindProxy } from "../support/faults";
import { expectError, range, sendAll, statsReach, warningsOf } from "../support/messages";

test.each(["close", "unsubscribe"])(
  "%s reports the fetched messages that a long break lost",
  async (how) => {
    const { proxy, far, near, events } = await startBehindProxy({ graceMs: 50 });
    const warnings = warningsOf(far);
    await sendAll(near, "jobs", range(100));
    const jobs = await far.subscribe("jobs", { prefetch: 100 });
    await far.stats();
    proxy.sever();
    await eventually(() => expect(events).toEqual(["disconnect"]));
    const ended = (how === "close" ? far.close() : jobs.unsubscribe()).catch((error) =>
      warnings.push(error),
    );
    await statsReach(near, { dropped: 100 });
    proxy.mend();
    await ended;
    await eventually(() =>
      expect(warnings).toMatchObject([{ code: "OUTCOME_UNKNOWN", count: 100 }]),
    );
  },
);

test("after a new link a subscription lapses on time, and renew grants its whole TTL", async () => {
  const { proxy, far, near, events } = await startBehindProxy({ graceMs: 0 });
  const [renewed, forgotten] = await Promise.all(
    ["a", "b"].map((name) => far.subscribe(name, { ttlMs: 2500 })),
  );
  await sleep(1500);
  proxy.sever();
  await statsReach(near, { subscriptions: 0 });
  proxy.mend();
  await eventually(() => expect(events).toContain("restored"));
  await renewed.renew();
  expect(await forgotten[Symbol.asyncIterator]().next()).toMatchObject({ done: true });
  // The time that was left at the break ends about now.
  await sleep(500);
  await renewed.renew();
});

test("waiting posts that the client gave up on no longer wait at the broker", async () => {
  const options = { graceMs: 60_000, capacity: 1 };
  const { proxy, far, near, events } = await startBehindProxy(options, { timeoutMs: 500 });
  for (const body of range(31)) far.post("stuck", body);
  // Asked by the poster, so that it has heard that the first post was queued.
  await statsReach(far, { waiting: 30 });
  proxy.sever();
  await expect(far.confirm()).rejects.toMatchObject({ code: "OUTCOME_UNKNOWN", count: 30 });
  proxy.mend();
  await statsReach(near, { waiting: 0, resumed: 1 });
  await eventually(() => expect(events).toEqual(["disconnect", "resumed"]));
});

test("attempts to reconnect go on to the very end of the grace period", () => {
  for (const graceMs of [100, 2000, 30_000]) {
    const delays = new RetryDelays();
    delays.beginGrace(graceMs);
    const times = [0];
    while (times.at(-1)! < graceMs) times.push(times.at(-1)! + delays.next(times.at(-1)!));
    expect(graceMs - times.at(-2)!).toBeLessThanOrEqual(4);
    expect(times.length).toBeLessThan(35 + graceMs / 200);
  }
});

test("a handshake that takes over 3 s succeeds", async () => {
  const { url } = await startBroker();
  const slow = createServer((near) => {
    near.on("error", () => {});
    setTimeout(() => {
      const far = connectSocket(+new URL(url).port, "127.0.0.1").on("error", () => {});
      near.pipe(far).pipe(near);
    }, 3500);
  });
  onTestFinished(() => void slow.close());
  await once(slow.listen(0, "127.0.0.1"), "listening");
  const { port } = slow.address() as AddressInfo;
  const client = closing(await connect(`tcp://127.0.0.1:${port}`, { timeoutMs: 15_000 }));
  expect(await client.stats()).toMatchObject({ clients: 1 });
});

test("a renewal that comes after the broker has ended the subscription is refused", async () => {
  const { proxy, far, near } = await startBehindProxy({ graceMs: 60_000 });
  const jobs = await far.subscribe("jobs", { ttlMs: 300 });
  proxy.sever();
  await near.send("jobs", 0);
  await eventually(async () =>
    expect((await near.listChannels()).channels).toMatchObject([{ subscribers: 0 }]),
  );
  const renewal = jobs.renew();
  proxy.mend();
  await expectError(renewal, "CLOSED", "jobs");
});
