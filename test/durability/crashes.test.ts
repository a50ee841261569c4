import { expect, test } from "vitest";
import { eventually, expectCountersToAddUp } from "../support/brokers";
import { jsonLines, linesOf } from "../support/cli";
import { bodiesIn, newDataDir, open, peekAll, runHost } from "../support/durability";
import { range, sendAll } from "../support/messages";
import { KILLED_ITSELF } from "../support/platform";

/** Each producer's numbers must be there in order, and at least as far as they were confirmed. */
async function expectConfirmed(dataDir: string, confirmed: number[][]) {
  const { broker, client } = await open(dataDir);
  const kept = (await bodiesIn(client, "kept")) as number[];
  const expected = confirmed.flatMap(([first, end]) => {
    const found = kept.filter((id) => id >= first && id < first + 1e6).length;
    return range(Math.max(found, end - first), first);
  });
  expect(kept).toEqual(expected);
  await expectCountersToAddUp(broker);
}

/** Gives a start enough to do for it to be interrupted. */
async function withBallast() {
  const dataDir = newDataDir();
  const { broker, client } = await open(dataDir);
  await sendAll(client, "ballast", Array(200).fill(Buffer.alloc(50_000)));
  await broker.close();
  return dataDir;
}

test.each(["always", "periodic"] as const)(
  "with sync %s, kill -9 under load and during recovery loses nothing",
  async (sync) => {
    const options = { dataDir: await withBallast(), sync };
    const confirmed = [];
    for (const round of range(3)) {
      const host = runHost("produce", options, round * 1e6);
      await eventually(() =>
        expect(linesOf(host.output.stdout).length).toBeGreaterThan(40 * round),
      );
      host.child.kill("SIGKILL");
      confirmed.push([round * 1e6, jsonLines((await host.exited).stdout).at(-1)]);
      const interrupted = await runHost("dieStarting", options, 10 + 20 * round).exited;
      expect(interrupted).toMatchObject(KILLED_ITSELF);
    }
    await expectConfirmed(options.dataDir, confirmed);
  },
);

test("terminating a broker's thread under traffic or as it loads loses nothing", async () => {
  const dataDir = await withBallast();
  const outcome = await runHost("terminate", { dataDir }).exited;
  expect(outcome).toMatchObject({ code: 0 });
  await expectConfirmed(dataDir, jsonLines(outcome.stdout));
});

test.each(["kill", "exit"])(
  "a job that ends the process by %s is a dead letter, and its neighbours are not",
  async (how) => {
    const options = { dataDir: newDataDir(), channels: [{ match: "jobs", maxDeliveries: 3 }] };
    const before = await open(options.dataDir, options);
    await sendAll(before.client, "jobs", ["a", "b", "poison", "c", "d"]);
    await before.broker.close();

    const started = [];
    for (const round of range(4)) {
      const { code, stdout } = await runHost("work", options, how).exited;
      expect(code === 0).toBe(round === 3);
      started.push(...linesOf(stdout));
    }
    expect(new Set(started)).toEqual(new Set(["a", "b", "poison", "c", "d"]));
    const { client } = await open(options.dataDir, options);
    expect(await peekAll(client, "jobs.failed")).toMatchObject([
      { body: "poison", failure: { reason: "attempts", deliveries: 3 } },
    ]);
  },
);
