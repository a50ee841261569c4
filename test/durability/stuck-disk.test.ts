import { rmSync, writeFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { Broker, type BrokerOptions, type Client, connect } from "headrace";
import { describe, expect, test } from "vitest";
import { closing } from "../support/brokers";
import { bodiesIn, compileShim, newDataDir } from "../support/durability";
import { fixturePath, socketPath } from "../support/faults";
import { expectError, range, statsReach, warningsOf } from "../support/messages";
import { CAN_PRELOAD } from "../support/platform";
import { runNode } from "../support/processes";

const NEVER_MS = 600_000;

/** A broker in a process of its own, whose syncs the test can hold up. */
async function startHost(given: BrokerOptions = {}, method = "start") {
  const shim = compileShim("slow-sync");
  const [hangs, isSlow] = [`${shim}.hangs`, `${shim}.slow`];
  const options = { dataDir: newDataDir(), listen: `ipc://${socketPath()}`, ...given };
  const host = runNode([fixturePath("closing-host"), JSON.stringify({ method, options })], {
    env: { ...process.env, LD_PRELOAD: shim, SYNC_HANGS_WHILE: hangs, SYNC_IS_SLOW_WHILE: isSlow },
  });
  await host.printed(/started/);
  const client = async (timeoutMs: number) =>
    closing(await connect(options.listen as string, { timeoutMs }));
  return {
    options,
    client,
    patient: await client(NEVER_MS),
    exited: host.exited,
    hang: () => writeFileSync(hangs, ""),
    recover: () => rmSync(hangs),
    slowDown: () => writeFileSync(isSlow, ""),
    async close() {
      host.child.stdin.write("close\n");
      return (await host.printed(/closed: (.*)\n/))[1];
    },
  };
}

const expectUnknown = (call: unknown) => expectError(call, "OUTCOME_UNKNOWN", "disk");

function postAndConfirm(client: Client, channel: string) {
  client.post(channel, "posted");
  return client.confirm();
}

describe.runIf(CAN_PRELOAD)("while a sync hangs", () => {
  test("every call that waits for the disk ends at the client's timeout", async () => {
    const host = await startHost({ channels: [{ match: "live", durable: false }] });
    await host.patient.groupAdd("room", "member");
    await host.patient.send("source", 0);
    const client = await host.client(1000);
    warningsOf(client);
    host.hang();
    await Promise.all(
      [
        client.send("jobs", "plain"),
        client.send("jobs", "waits", { wait: true }),
        client.send("jobs", "keyed", { key: "k" }),
        client.send("jobs", "duplicate", { key: "k" }),
        postAndConfirm(client, "jobs"),
        client.groupSend("room", 0),
        client.groupAdd("room", "newcomer"),
        client.groupDiscard("room", "member"),
        client.redrive("source", { to: "target" }),
        client.purge("other"),
        client.purgeAll({ match: "other.*" }),
      ].map(expectUnknown),
    );
    await client.send("live", 0);

    host.recover();
    await host.patient.send("jobs", "later");
    expect(await bodiesIn(client, "jobs")).toEqual(["plain", "waits", "keyed", "posted", "later"]);
    await client.close();
  });

  test("a send ends at its signal, and a client's close at its timeout", async () => {
    const { patient, hang } = await startHost();
    hang();
    const controller = new AbortController();
    const { signal } = controller;
    const aborted = [{ signal }, { signal, key: "k" }, { signal, wait: true }].map((options) =>
      expectUnknown(patient.send("jobs", 0, options)),
    );
    const left = expectError(patient.send("jobs", 0), "OUTCOME_UNKNOWN");
    await statsReach(patient, { waiting: 4 });
    controller.abort();
    await Promise.all(aborted);
    await expectError(patient.close({ timeoutMs: 50 }), "OUTCOME_UNKNOWN", "1 message");
    await left;
  });

  test("of the sends that share an op, those that wait for room do not time out", async () => {
    const host = await startHost({ capacity: 1 });
    const client = await host.client(1000);
    host.hang();
    const [first, second] = range(2).map((n) => client.send("jobs", n, { wait: true }));
    await expectUnknown(first);
    await expectUnknown(client.send("other", 0));
    host.recover();
    expect((await host.patient.receive("jobs")).body).toBe(0);
    await second;
  });

  test("a send that gets room then waits for the disk, and times out", async () => {
    const host = await startHost({ capacity: 1 });
    await host.patient.send("jobs", 0);
    const client = await host.client(1000);
    const blocked = expectUnknown(client.send("jobs", 1, { wait: true }));
    await statsReach(host.patient, { waiting: 1 });
    host.hang();
    host.patient.purge("jobs").catch(() => {});
    await blocked;
  });

  test("a refusal that is held behind the disk ends too", async () => {
    const host = await startHost({ capacity: 1 });
    const client = await host.client(1000);
    host.hang();
    await Promise.all(range(3).map((n) => expectUnknown(client.send("jobs", n))));
  });

  test.each(["start", "startOrJoin"])(
    "close rejects after Broker.%s, and the broker ends with the sync",
    async (method) => {
      const host = await startHost({}, method);
      host.hang();
      host.patient.send("jobs", "held").catch(() => {});
      await statsReach(host.patient, { waiting: 1 });
      expect(await host.close()).toMatch(/^OUTCOME_UNKNOWN The disk .* has not answered/);
      host.recover();
      expect(await host.exited).toMatchObject({ code: 0 });
      const next = closing(await Broker.start(host.options));
      expect(await bodiesIn(await next.connect(), "jobs")).toEqual(["held"]);
    },
  );
});

describe.runIf(CAN_PRELOAD)("a disk that is only slow", () => {
  test("does not time out a pipeline that outlasts the timeout", async () => {
    const host = await startHost();
    const client = await host.client(1500);
    host.slowDown();
    const sends = [];
    for (const n of range(100)) {
      sends.push(client.send("jobs", n));
      client.post("jobs", n);
      await sleep(40);
    }
    await Promise.all([...sends, client.confirm()]);
  });

  test("does not fail a close that was given no time", async () => {
    const host = await startHost();
    host.slowDown();
    host.patient.send("jobs", 0).catch(() => {});
    await host.patient.stats();
    expect(await host.close()).toBe("in order");
  });
});
