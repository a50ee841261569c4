import { spawnSync } from "node:child_process";
import * as fs from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { eventually } from "../support/brokers";
import { headrace, scratchFile } from "../support/cli";
import { bodiesIn, fingerprint, newDataDir, open, runHost } from "../support/durability";
import { expectError } from "../support/messages";
import { IN_WINE, IS_WINDOWS } from "../support/platform";

/** A marker of format 3, with a good checksum. */
const NEWER_MARKER = "68656164726163650300000000000000010000000000000086c7bcb91889951d";

async function closedDataDir() {
  const dataDir = newDataDir();
  const { broker, client } = await open(dataDir);
  await client.send("jobs", 1);
  await broker.close();
  return dataDir;
}

// Windows has no modes. test/platforms/windows.test.ts reads its access lists.
test.skipIf(IS_WINDOWS)("the folder and its files are private", async () => {
  const dataDir = newDataDir();
  await (await open(dataDir)).client.send("jobs", 1);
  const modeOf = (name: string) => fs.statSync(join(dataDir, name)).mode & 0o777;
  expect([".", ...fs.readdirSync(dataDir)].map(modeOf)).toEqual([0o700, 0o600, 0o600, 0o600]);
});

test("a second broker in the process is refused, under any name for the folder", async () => {
  const dataDir = newDataDir();
  const { broker, client } = await open(dataDir);
  // Wine has no links.
  const link = IN_WINE ? dataDir.toUpperCase() : scratchFile("link");
  if (!IN_WINE) fs.symlinkSync(dataDir, link, "junction");
  for (const path of [dataDir, link])
    await expectError(open(path), "STORAGE_IN_USE", JSON.stringify(path));
  await client.send("jobs", 1);
  await broker.close();
  expect(await bodiesIn((await open(link)).client, "jobs")).toEqual([1]);
});

test("another process keeps out brokers and salvage until it dies", async () => {
  const dataDir = newDataDir();
  const host = runHost("serve", { dataDir });
  await host.printed(/ready/);
  await expectError(open(dataDir), "STORAGE_IN_USE");
  const salvaged = await headrace(["salvage", dataDir, newDataDir()]).exited;
  expect(salvaged).toMatchObject({ code: 1, stderr: expect.stringContaining("is in use") });
  host.child.kill("SIGKILL");
  await host.exited;
  await open(dataDir);
});

test.skipIf(IS_WINDOWS)(
  "other SQLite programs stay out after the host has read the files",
  async () => {
    const dataDir = newDataDir();
    await open(dataDir);
    fingerprint(dataDir);
    const read =
      "import sqlite3, sys; sqlite3.connect(sys.argv[1], 0).execute('SELECT 1 FROM log')";
    const { stderr } = spawnSync("python3", ["-c", read, join(dataDir, "headrace.db")]);
    expect(String(stderr)).toContain("database is locked");
  },
);

// Windows lets nobody do these to files that are open.
test.skipIf(IS_WINDOWS).each<[string, (dataDir: string) => void]>([
  ["deleted", (dataDir) => fs.rmSync(dataDir, { recursive: true })],
  ["moved", (dataDir) => fs.renameSync(dataDir, `${dataDir}-moved`)],
  [
    "replaced by a copy",
    (dataDir) => {
      fs.renameSync(dataDir, `${dataDir}-moved`);
      fs.cpSync(`${dataDir}-moved`, dataDir, { recursive: true });
    },
  ],
  ["robbed of its log", (dataDir) => fs.rmSync(join(dataDir, "headrace.db-wal"))],
])("a folder that is %s is a failed disk at once", async (_, remove) => {
  const dataDir = newDataDir();
  const { broker, client } = await open(dataDir, { sync: "periodic" });
  await client.send("jobs", 1);
  remove(dataDir);
  await expectError(client.send("jobs", 2), "OUTCOME_UNKNOWN", "deleted, moved or replaced");
  await expectError(client.send("jobs", 3), "BROKER_FULL", "has failed");
  expect((await client.receive("jobs")).body).toBe(1);
  await expectError(broker.close(), "OUTCOME_UNKNOWN");
});

test.skipIf(IS_WINDOWS)("an idle broker misses its folder too", async () => {
  const dataDir = newDataDir();
  const { broker } = await open(dataDir);
  fs.rmSync(dataDir, { recursive: true });
  await eventually(async () => expect((await broker.health()).reasons.join()).toContain("deleted"));
  await expectError(broker.close(), "OUTCOME_UNKNOWN");
});

test("a file, or a folder of other files, is refused and left alone", async () => {
  const file = scratchFile("notes.txt", "mine");
  const before = fingerprint(dirname(file));
  await expectError(open(dirname(file)), "INVALID_OPTION", '"notes.txt"');
  for (const path of [file, join(file, "data")])
    await expectError(open(path), "INVALID_OPTION", "Not a directory");
  expect(fingerprint(dirname(file))).toEqual(before);
});

test.skipIf(IS_WINDOWS)("a read-only folder is refused and left alone", async () => {
  const dataDir = await closedDataDir();
  const before = fingerprint(dataDir);
  fs.chmodSync(dirname(dataDir), 0o755);
  fs.chmodSync(dataDir, 0o555);
  const { stdout } = await runHost("tryToStart", { dataDir }).exited;
  const salvaged = await headrace(["salvage", dataDir, newDataDir()]).exited;
  fs.chmodSync(dataDir, 0o700);
  expect(stdout).toMatch(/^INVALID_OPTION .*Permission denied/);
  expect(salvaged.code).toBe(0);
  expect(fingerprint(dataDir)).toEqual(before);
});

test("a newer format is refused by the broker and by salvage, and left alone", async () => {
  const dataDir = await closedDataDir();
  fs.writeFileSync(join(dataDir, "headrace.db-commit"), Buffer.from(NEWER_MARKER, "hex"));
  const before = fingerprint(dataDir);
  await expectError(open(dataDir), "STORAGE_DAMAGED", /newer Headrace: it has format 3/);
  const salvaged = await headrace(["salvage", dataDir, newDataDir()]).exited;
  expect(salvaged).toMatchObject({ code: 1, stderr: expect.stringContaining("format 3") });
  expect(fingerprint(dataDir)).toEqual(before);
});

test("salvage refuses folders that are not what it needs", async () => {
  const dataDir = await closedDataDir();
  const before = fingerprint(dataDir);
  const occupied = dirname(scratchFile("notes.txt", "mine"));
  for (const [from, to, problem] of [
    [dataDir, occupied, "not an empty folder"],
    [dataDir, join(dataDir, "new"), "must lie outside"],
    [occupied, newDataDir(), "no data directory"],
  ]) {
    const outcome = await headrace(["salvage", from, to]).exited;
    expect(outcome).toMatchObject({ code: 2, stderr: expect.stringContaining(problem) });
  }
  expect(fingerprint(dataDir)).toEqual(before);
  expect(fs.readdirSync(occupied)).toEqual(["notes.txt"]);
});
