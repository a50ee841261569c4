import * as fs from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { headrace } from "../support/cli";
import {
  bodiesIn,
  copyOfFixture,
  fingerprint,
  newDataDir,
  open,
  runHost,
} from "../support/durability";
import { range } from "../support/messages";

const [DATABASE, LOG, MARKER] = ["headrace.db", "headrace.db-wal", "headrace.db-commit"];
const PAGE = 8192;
const FRAME = PAGE + 24;
/** HEADRACE_DAMAGE_RUNS=500 tries that many flips in each file, and salvages after each. */
const RUNS = Number(process.env.HEADRACE_DAMAGE_RUNS ?? 0);

const SENT = range(200).map((id) => `job ${id} `.padEnd(1000, "."));
const WHOLE = { jobs: SENT.slice(10), other: ["last"], team: ["inbox"] };

type Ending = "close" | "kill";
/** Gives the file's new content, or nothing to delete it. */
type Damage = (bytes: Buffer) => Buffer | undefined;

const originals: Partial<Record<Ending, Record<string, Buffer>>> = {};

async function filesAfter(ending: Ending) {
  if (originals[ending]) return originals[ending];
  const dataDir = newDataDir();
  expect((await runHost("fill", { dataDir }, ending).exited).stderr).toBe("");
  const files = fs.readdirSync(dataDir).map((name) => [name, fs.readFileSync(join(dataDir, name))]);
  return (originals[ending] = Object.fromEntries(files) as Record<string, Buffer>);
}

async function damaged(ending: Ending, file: string, damage: Damage) {
  const dataDir = newDataDir();
  fs.mkdirSync(dataDir);
  for (const [name, bytes] of Object.entries(await filesAfter(ending))) {
    const content = name === file ? damage(Buffer.from(bytes)) : bytes;
    if (content) fs.writeFileSync(join(dataDir, name), content);
  }
  return dataDir;
}

function flip(where: (bytes: Buffer) => number, bit = 0): Damage {
  return (bytes) => {
    bytes[where(bytes)] ^= 1 << bit;
    return bytes;
  };
}

/** Leaves out the room that is set aside at the end. */
const usedLength = (bytes: Buffer) => bytes.findLastIndex((byte) => byte !== 0) + 1;

async function contentOf(dataDir: string) {
  const { broker, client } = await open(dataDir);
  const content = {
    jobs: await bodiesIn(client, "jobs"),
    other: await bodiesIn(client, "other"),
    team: await client.groupMembers("team"),
  };
  await client.send("other", "it takes more");
  await broker.close();
  return content;
}

/** Either everything returns, or the start is refused and changes nothing. */
async function isRefused(dataDir: string) {
  const before = fingerprint(dataDir);
  const outcome = await contentOf(dataDir).catch((error: Error) => error);
  if (!(outcome instanceof Error)) {
    expect(outcome).toEqual(WHOLE);
    return false;
  }
  expect(outcome).toMatchObject({ code: "STORAGE_DAMAGED" });
  expect(fingerprint(dataDir)).toEqual(before);
  return true;
}

/** What it copies is unaltered and in order, and it owns up to any loss. */
async function salvage(dataDir: string) {
  const before = fingerprint(dataDir);
  const target = newDataDir();
  const { code, stdout, stderr } = await headrace(["salvage", dataDir, target]).exited;
  expect(stderr).toBe("");
  expect(fingerprint(dataDir)).toEqual(before);
  expect(fs.readdirSync(target)).toEqual([DATABASE, MARKER]);
  const content = await contentOf(target);
  expect(content.jobs).toEqual(SENT.filter((body) => content.jobs.includes(body)));
  expect(stdout).toContain(`Copied ${content.jobs.length + content.other.length} message`);
  expect(code).toBe(stdout.includes("Lost") ? 1 : 0);
  if (code === 0) expect(content).toEqual(WHOLE);
  return { ...content, code, stdout };
}

describe.each([
  ["close", DATABASE],
  ["close", MARKER],
  ["kill", DATABASE],
  ["kill", LOG],
  ["kill", MARKER],
] as const)("after a %s, %s", (ending, file) => {
  test("with a flipped bit, or cut short", { timeout: 90_000 + 2000 * RUNS }, async () => {
    const length = usedLength((await filesAfter(ending))[file]);
    const unit = file === LOG ? FRAME : PAGE;
    // Every other flip is near the start of a page, where its structure is.
    const offsetOf = (run: number) =>
      (run % 2 ? run * 104_729 : unit * (run / 2) + ((run * 7) % 64)) % length;
    const damages = [
      ...range(RUNS || 16).map((run) => flip(() => offsetOf(run), run % 8)),
      ...[0, 10, length >> 1, length - 1].map((end) => (bytes: Buffer) => bytes.subarray(0, end)),
    ];
    const refused = [];
    for (const damage of damages) {
      const dataDir = await damaged(ending, file, damage);
      if (await isRefused(dataDir)) refused.push(dataDir);
    }
    expect(refused).not.toEqual([]);
    for (const dataDir of RUNS ? refused : [refused[0], refused.at(-1)!]) await salvage(dataDir);
  });

  test("is missed when it is missing", async () => {
    const dataDir = await damaged(ending, file, () => undefined);
    expect(await isRefused(dataDir)).toBe(true);
    const { code } = await salvage(dataDir);
    if (file === MARKER) expect(code).toBe(0);
  });
});

describe("salvage", () => {
  const afterClose = async (damage: Damage) => salvage(await damaged("close", DATABASE, damage));
  const inJob = (id: number) => (bytes: Buffer) => bytes.lastIndexOf(`job ${id} `);

  test("goes on past a bad row of the log, and brings back what that no longer accounts for", async () => {
    const { jobs, stdout } = await afterClose(flip(inJob(55)));
    expect(jobs).toEqual([...SENT.slice(0, 50), ...SENT.slice(60)]);
    expect(stdout).toMatch(/\nLost 1 damaged row, with about 10 messages/);
    expect(stdout).toMatch(/\nLost the progress of 1 row: 10 messages start afresh/);
  });

  test("goes on past a bad page", async () => {
    const { jobs, stdout } = await afterClose((bytes) => {
      // A page of a table's rows starts with 13.
      const page = range(bytes.length / PAGE).filter((at) => at > 8 && bytes[at * PAGE] === 13)[0];
      return bytes.fill(0, page * PAGE, (page + 1) * PAGE);
    });
    expect(jobs.length).toBeGreaterThanOrEqual(150);
    expect(jobs).toContain(SENT[199]);
    expect(stdout).toContain("Lost rows that cannot be found");
  });

  test("needs no first page", async () => {
    expect(await afterClose((bytes) => bytes.fill(0, 0, PAGE))).toMatchObject({ code: 0 });
  });

  test("reads a database that is cut short", async () => {
    const { jobs, code } = await afterClose((bytes) => bytes.subarray(0, inJob(150)(bytes)));
    expect(jobs).toEqual(expect.arrayContaining(SENT.slice(10, 100)));
    expect(code).toBe(1);
  });

  test("goes on past a bad frame early in the log", async () => {
    const dataDir = await damaged(
      "kill",
      LOG,
      flip((bytes) => bytes.indexOf("job 15 ")),
    );
    expect(await isRefused(dataDir)).toBe(true);
    expect((await salvage(dataDir)).jobs).toEqual(expect.arrayContaining(SENT.slice(20)));
  });

  test("counts the commits that a short log lacks", async () => {
    const dataDir = await damaged("kill", LOG, (bytes) => bytes.subarray(0, inJob(150)(bytes)));
    const { jobs, stdout } = await salvage(dataDir);
    expect(jobs).toEqual(expect.arrayContaining(SENT.slice(0, 100)));
    expect(stdout).toMatch(/Lost the last \d+ commits/);
  });

  /** Of a fixture, whose channel "bulk" has the jobs that are no multiple of 3. */
  async function salvageFixture(name: string, damage: Damage) {
    const [dataDir, target] = [copyOfFixture(name), newDataDir()];
    // This moves what its log has to the database.
    if (name === "data-directory-2") await (await open(dataDir)).broker.close();
    const path = join(dataDir, DATABASE);
    fs.writeFileSync(path, damage(fs.readFileSync(path))!);
    const before = fingerprint(dataDir);
    await expect(open(dataDir)).rejects.toMatchObject({ code: "STORAGE_DAMAGED" });
    const { code, stdout } = await headrace(["salvage", dataDir, target]).exited;
    expect([code, fingerprint(dataDir)]).toEqual([1, before]);
    const { client } = await open(target);
    const bulk = (await bodiesIn(client, "bulk")).map((body) => Number(String(body).split(" ")[1]));
    return { bulk, stdout, client };
  }
  const bulkOf = (count: number) => range(count).filter((id) => id % 3);

  test("loses only the damaged message of a block", async () => {
    const { bulk, stdout } = await salvageFixture("data-directory-2", flip(inJob(55)));
    expect(bulk).toEqual(bulkOf(200).filter((id) => id !== 55));
    expect(stdout).toMatch(/\nLost 1 damaged row, with about 1 message[^\n]*\n$/);
  });

  test("finds the blocks that a bad row of the log described, in their order", async () => {
    // The name is stored with each block too, but only in the log does its length come before it.
    const inLog = (bytes: Buffer) => bytes.lastIndexOf("\0\x0abulk.other");
    const { bulk, stdout } = await salvageFixture("data-directory-2", flip(inLog));
    // The bodies of a block that was still growing lay in that row.
    expect(bulk).toEqual(bulkOf(200).filter((id) => id < 193 || id > 197));
    expect(stdout).toMatch(/Lost 1 damaged row, with about 4 messages/);
    expect(stdout).toMatch(/Lost the progress of 1 row: 34 messages start afresh/);
  });

  test("goes on past a bad row of format 1", async () => {
    const { bulk, stdout } = await salvageFixture("data-directory-1-closed", flip(inJob(200)));
    expect(bulk).toEqual(bulkOf(400).filter((id) => bulk.includes(id)));
    expect(bulk).toEqual(expect.arrayContaining([1, 398]));
    expect(bulk).not.toContain(200);
    expect(stdout).toMatch(/\nLost 1 damaged row, with about \d+ messages[^\n]*\n$/);
  });

  test("keeps the messages of a row of format 1 whose progress is bad", async () => {
    // The fifth page is the table of progress, and a row of it lies at the end.
    const damage = flip(() => 5 * PAGE - 1);
    const { stdout, client } = await salvageFixture("data-directory-1-closed", damage);
    expect(stdout).toContain("Lost the progress of 1 row");
    expect(await bodiesIn(client, "queued")).toContain("finished");
  });
});
