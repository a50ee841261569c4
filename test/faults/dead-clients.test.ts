import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { eventually, expectCountersToAddUp, startBroker } from "../support/brokers";
import { fixturePath } from "../support/faults";
import { collect, statsReach } from "../support/messages";
import { runNode } from "../support/processes";

async function startDoomed(url: string, role: string) {
  const doomed = runNode([fixturePath("doomed-client"), url, role]);
  await doomed.printed(/ready/);
  return doomed;
}

test("every job completes when one of three acknowledging workers is killed", async () => {
  const { broker, url, client } = await startBroker("tcp", { graceMs: 300 });
  const producer = await client();
  const done = await collect(producer, "done");
  const doomed = await startDoomed(url, "worker");
  for (const survivor of [await client(), await client()]) {
    const work = async ({ body }) => {
      await sleep(1);
      await survivor.send("done", body);
    };
    await survivor.subscribe("jobs", work, { ack: true, concurrency: 4 });
  }

  let jobs = 0;
  const postJobs = () => {
    for (let count = 0; count < 100; count++) producer.post("jobs", jobs++);
  };
  await eventually(() => {
    postJobs();
    expect(doomed.output.stdout).toContain("stuck");
  });
  doomed.child.kill("SIGKILL");
  postJobs();

  await eventually(() => expect(new Set(done).size).toBe(jobs));
  await statsReach(broker, { queued: 0, inFlight: 0, dropped: 0, clientsLost: 1 });
  expect((await broker.stats()).redelivered).toBeGreaterThan(0);
  await expectCountersToAddUp(broker);
});

test("new work goes to the survivors without waiting for the grace period", async () => {
  const { broker, url, client } = await startBroker("tcp", { graceMs: 600_000 });
  const survivor = await client();
  const doomed = await startDoomed(url, "worker");
  const jobs = await collect(survivor, "jobs");
  doomed.child.kill("SIGKILL");
  await doomed.exited;
  // The broker has seen the hang-up by the time it answers what came after.
  await survivor.stats();

  for (let job = 0; job < 100; job++) await survivor.send("jobs", job);
  await eventually(() => expect(jobs).toHaveLength(100));
  expect(await broker.stats()).toMatchObject({ clientsLost: 0 });
});

test.each([
  ["SIGKILL", { graceMs: 100 }],
  ["SIGSTOP", { silenceMs: 2000 }],
] as const)("after %s a client's channels, memberships and memory go", async (signal, options) => {
  const { broker, url } = await startBroker("tcp", options);
  const before = await broker.stats();
  const doomed = await startDoomed(url, "member");
  const during = await broker.stats();
  expect(during).toMatchObject({ clients: 1, memberships: 400 });
  expect(during.memoryBytes).toBeGreaterThan(before.memoryBytes + 100_000);

  doomed.child.kill(signal);
  await statsReach(broker, { clients: 0, channels: 0, groups: 0, memberships: 0 });
  await statsReach(broker, { subscriptions: 0, queued: 0, inFlight: 0, clientsLost: 1 });
  // The slack is for the answers to `stats` that await confirmation.
  await eventually(async () =>
    expect((await broker.stats()).memoryBytes).toBeLessThan(before.memoryBytes + 4096),
  );
  await expectCountersToAddUp(broker);
});

test("a responder's death rejects its pending calls and streams", async () => {
  const { url, client } = await startBroker("tcp", { graceMs: 100 });
  const caller = await client();
  const doomed = await startDoomed(url, "responder");
  const patient = { timeoutMs: 60_000 };
  const stream = caller.requestStream("stream", null, patient);
  expect((await stream.next()).value).toBe("first");
  const pending = Promise.allSettled([caller.request("call", null, patient), stream.next()]);
  await doomed.printed(/called/);

  doomed.child.kill("SIGKILL");
  const unknown = { reason: { code: "OUTCOME_UNKNOWN" } };
  expect(await pending).toMatchObject([unknown, unknown]);
  await expect(caller.request("call", null)).rejects.toMatchObject({ code: "NO_RESPONDER" });
});
