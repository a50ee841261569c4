// Every later version must open these data directories. Never write one again: add another beside it.
// `writeFixture` in durable-host.mjs wrote them, with a `dedupeMs` of a century on "keyed*". The zeros
// that the log had set aside were then cut off.
import { expect, test } from "vitest";
import { headrace } from "../support/cli";
import { bodiesIn, copyOfFixture, newDataDir, open, peekAll } from "../support/durability";
import { range, reader } from "../support/messages";

const YEAR_MS = 365 * 86_400_000;
const FIXTURES = [
  { name: "data-directory-1", writtenAt: Date.parse("2026-12-21T04:23:33Z"), bulk: 0 },
  { name: "data-directory-1-closed", writtenAt: Date.parse("2026-12-31T09:20:06Z"), bulk: 400 },
  { name: "data-directory-2", writtenAt: Date.parse("2026-12-31T09:20:07Z"), bulk: 200 },
];

test.each(
  FIXTURES.flatMap((fixture) =>
    ["opened", "opened twice", "salvaged"].map((how) => ({ ...fixture, how })),
  ),
)("$name has all that it had when it is $how", async ({ name, writtenAt, bulk, how }) => {
  let dataDir = copyOfFixture(name);
  if (how === "opened twice") await (await open(dataDir)).broker.close();
  if (how === "salvaged") {
    const target = newDataDir();
    const { stdout } = await headrace(["salvage", dataDir, target]).exited;
    dataDir = target;
    expect(stdout).toMatch(`Copied ${11 + bulk} messages, 2 keys and 2 memberships`);
    expect(stdout).toMatch("Nothing was lost");
  }
  const { client } = await open(dataDir);
  const minutesFrom = (date: Date, time: number) => Math.abs(date.getTime() - time) / 60_000;

  expect(await client.stats()).toMatchObject({ accepted: 11 + bulk });
  const jobs = range(bulk).map((id) => `job ${id} `.padEnd(1000, "."));
  expect(await bodiesIn(client, "bulk")).toEqual(jobs.filter((_, id) => id % 3));
  expect(await bodiesIn(client, "bulk.other")).toEqual(jobs.filter((_, id) => id % 3 === 0));
  expect(await bodiesIn(client, "queued")).toEqual([
    "text",
    { id: 1 },
    Buffer.from([0, 255]),
    "only in the log",
  ]);

  const [delayed] = await peekAll(client, "delayed");
  expect(delayed).toMatchObject({ body: "later", state: "delayed" });
  expect(minutesFrom(delayed.dueAt!, writtenAt + 100 * YEAR_MS)).toBeLessThan(1);

  expect(await client.send("keyed", 0, { key: "unfinished" })).toEqual({ duplicate: true });
  expect(await client.send("keyed.done", 0, { key: "finished" })).toEqual({ duplicate: true });
  expect(await bodiesIn(client, "keyed")).toEqual(["waiting"]);

  expect((await client.groupMembers("team")).sort()).toEqual(["left", "right"]);
  for (const channel of ["left", "right"])
    expect(await client.receive(channel)).toMatchObject({ body: "to all", group: "team" });

  const [letter] = await peekAll(client, "mail.failed");
  expect(letter).toMatchObject({
    body: "hopeless",
    failure: { channel: "mail", reason: "final", error: "no such user", deliveries: 1 },
  });
  expect(minutesFrom(letter.failure!.at, writtenAt)).toBeLessThan(1);

  for (const [channel, body] of [
    ["retried", "again"],
    ["running", "interrupted"],
  ]) {
    const message = await reader(await client.subscribe(channel, { ack: true }))();
    expect(message).toMatchObject({ body, deliveries: 2, ttlMs: Infinity });
    message.ack();
  }
});
