import { connect } from "headrace";
import { expect, onTestFinished, test, vi } from "vitest";
import { showLoadProgress } from "#internal/monitoring/load-progress";
import { StorageMonitor, type StorageStatus } from "#internal/monitoring/storage-monitor";
import { closing, eventually, startBroker } from "../support/brokers";
import { environment, scratchFile } from "../support/cli";
import { CLI, run } from "../support/processes";

const MIB = 2 ** 20;
const statusWith = (fields: Partial<StorageStatus>) =>
  ({
    state: "working",
    busyMs: 0,
    damagedMessages: 0,
    isShortOfSpace: false,
    ...fields,
  }) as StorageStatus;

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

/** A monitor, and a way to have it check one status. That gives the warnings, by their kinds. */
function monitored() {
  let status = statusWith({});
  const warn = vi.fn();
  const monitor = closing(new StorageMonitor("/data", () => status, warn));
  const check = (fields: Partial<StorageStatus>): Record<string, string> => {
    status = statusWith(fields);
    warn.mockClear();
    monitor["check"]();
    return Object.fromEntries(warn.mock.calls);
  };
  return { monitor, check };
}

test("80% of maxDiskBytes is healthy, and warns again only after a clear fall", () => {
  const { monitor, check } = monitored();
  const at = (storedBytes: number) => check({ storedBytes, maxDiskBytes: 1000 });
  expect(at(799)).toEqual({});
  expect(at(800)).toEqual({
    "storage.nearLimit": expect.stringMatching(
      /"\/data" take 80% of the maxDiskBytes limit of 1000 /,
    ),
  });
  expect([790, 810, 700, 1000].map(at)).toEqual([{}, {}, {}, {}]);
  expect(monitor.problem()).toBeUndefined();
  expect(monitor.stats().storage).toMatchObject({ full: false, storedBytes: 1000 });
  expect(at(699)).toEqual({});
  expect(at(950)).toEqual({ "storage.nearLimit": expect.stringContaining("95%") });
});

test("low space and failing reads are unhealthy while they last, and warn as they begin", () => {
  const { monitor, check } = monitored();
  const lowSpace = expect.stringContaining('"/data" has under 5% free');
  expect(check({ isShortOfSpace: true })).toEqual({ "storage.lowSpace": lowSpace });
  expect(monitor.stats().storage).toMatchObject({ full: true });
  const both = { isShortOfSpace: true, readProblem: "A read failed." };
  expect(check(both)).toEqual({ "storage.unreadable": "A read failed." });
  expect(check(both)).toEqual({});
  expect(monitor.problem()).toMatch(/under 5% free.* A read failed\.$/);
  expect(check({})).toEqual({});
  expect(monitor.problem()).toBeUndefined();
  expect(check({ isShortOfSpace: true })).toEqual({ "storage.lowSpace": lowSpace });
});

test("damage stays unhealthy, and warns whenever there is more", () => {
  const { monitor, check } = monitored();
  const text = /damaged in the data directory "\/data": 3\..*restart the broker/;
  expect(check({ damagedMessages: 3 })).toEqual({ "storage.damaged": expect.stringMatching(text) });
  expect(check({ damagedMessages: 3 })).toEqual({});
  expect(monitor.problem()).toMatch(text);
  expect(check({ damagedMessages: 4, reads: 9 })).toHaveProperty(["storage.damaged"]);
  expect(monitor.stats().storage).toMatchObject({ damagedMessages: 4, reads: 9 });
});

test("only a start that reads much reports its progress, and a failed one claims no success", async () => {
  const shown: string[] = [];
  const spy = vi.spyOn(console, "error").mockImplementation((_, text) => shown.push(text));
  onTestFinished(() => spy.mockRestore());
  const endQuiet = showLoadProgress("/quiet", () =>
    statusWith({ fileBytes: 9000 * MIB, loadedBytes: 5 * MIB }),
  );
  const end = showLoadProgress("/data", () =>
    statusWith({ fileBytes: 900 * MIB, loadedBytes: (1 + shown.length) * 300 * MIB }),
  );
  await eventually(() => expect(shown.length).toBeGreaterThan(1)).finally(() => {
    endQuiet(true);
    end(false);
  });
  expect(shown).toEqual(['loading "/data": 300 of 900 MiB.', 'loading "/data": 600 of 900 MiB.']);
});
