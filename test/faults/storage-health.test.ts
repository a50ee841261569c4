import { connect } from "headrace";
import { expect, onTestFinished, test, vi } from "vitest";
import { showLoadProgress } from "#internal/monitoring/load-progress";
import { StorageMonitor, type StorageStatus } from "#internal/monitoring/storage-monitor";
import { closing, eventually, startBroker } from "../support/brokers";
import { environment, scratchFile } from "../support/cli";
import { CLI, run } from "../support/processes";

const MIB = 2 ** 20;
const statusWith = (fields: Partial<StorageStatus>) =>
  ({ state: "working", busyMs: 0, ...fields }) as StorageStatus;

test("only a broker with a data directory has storage counters", async () => {
  expect(await (await startBroker()).broker.stats()).not.toHaveProperty("storage");
  const { broker, client } = await startBroker("embedded", { dataDir: scratchFile("data") });
  const before = (await broker.stats()).storage!;
  await (await client()).send("jobs", 1);
  const after = (await broker.stats()).storage!;
  expect(after).toMatchObject({ full: false, failed: false, failedCommits: 0 });
  expect(after.commits).toBeGreaterThan(before.commits);
  expect(after.syncs).toBeGreaterThan(before.syncs);
  expect(await broker.health()).toEqual({ healthy: true, reasons: [] });
});

test("a full disk shows in health, metrics and the log, until a purge makes room", async () => {
  const serve = [CLI, "serve", "--json", "--listen=tcp://127.0.0.1:0", "--metrics=0"];
  // A limit on the size of files is a full disk that needs no privilege.
  const { printed, output } = run(
    "bash",
    ["-c", 'ulimit -f 4096 && exec "$@"', "bash", process.execPath, ...serve],
    { env: environment({ HEADRACE_DATA_DIR: scratchFile("data") }) },
  );
  const { endpoints, metricsUrl } = JSON.parse((await printed(/.*\n/))[0]);
  const get = async (path: string) => (await fetch(new URL(path, metricsUrl))).text();
  const client = closing(await connect(endpoints[0]));
  const fill = async () => {
    for (let n = 0; n < 100; n++) await client.send("jobs", Buffer.alloc(MIB / 8));
  };
  await expect(fill()).rejects.toMatchObject({ code: "BROKER_FULL" });

  expect(await get("/healthz")).toMatch(/^The disk of the data directory ".*" is full/);
  expect(await get("/metrics")).toMatch(/^headrace_storage_full 1$[^]*failed_commits_total [1-9]/m);
  await eventually(() => expect(output.stderr).toMatch(/warning: The disk .* is full/));
  await client.purge("jobs");
  await eventually(async () => expect(await get("/healthz")).toBe("ok\n"));
});

test("a stuck or failed disk is unhealthy, and each gets one warning", async () => {
  let status = statusWith({ busyMs: 4999 });
  const read = vi.fn(() => status);
  const warn = vi.fn();
  const monitor = closing(new StorageMonitor("/data", read, warn));
  expect(monitor.problem()).toBeUndefined();

  status = statusWith({ busyMs: 5000 });
  const stuck = monitor.problem();
  expect(stuck).toContain('"/data" has not answered for 5 s');
  read.mockClear();
  await eventually(() => expect(read.mock.calls.length).toBeGreaterThan(1));
  status = statusWith({ state: "failed", problem: "It has failed." });
  expect(monitor.problem()).toBe("It has failed.");
  expect(monitor.stats().storage).toMatchObject({ full: false, failed: true });
  await eventually(() =>
    expect(warn.mock.calls).toEqual([
      ["storage.stuck", stuck],
      ["storage.failed", "It has failed."],
    ]),
  );
});

test("a long load reports its progress, and a failed one claims no success", async () => {
  const shown: string[] = [];
  const spy = vi.spyOn(console, "error").mockImplementation((_, text) => shown.push(text));
  onTestFinished(() => spy.mockRestore());
  const end = showLoadProgress("/data", () =>
    statusWith({ fileBytes: 900 * MIB, loadedBytes: shown.length * 300 * MIB }),
  );
  await eventually(() => expect(shown.length).toBeGreaterThan(1)).finally(() => end(false));
  expect(shown).toEqual(['loading "/data": 0 of 900 MiB.', 'loading "/data": 300 of 900 MiB.']);
});
