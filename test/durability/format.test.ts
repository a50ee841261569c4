// Every later version must open this data directory. Never write it again: add another beside it.
// `writeFixture` in durable-host.mjs wrote it, with a `dedupeMs` of a century on "keyed*". The zeros
// that the log had set aside were then cut off.
import { cpSync } from "node:fs";
import { expect, test } from "vitest";
import { headrace } from "../support/cli";
import { bodiesIn, newDataDir, open, peekAll } from "../support/durability";
import { reader } from "../support/messages";
import { ROOT } from "../support/processes";

const YEAR_MS = 365 * 86_400_000;
const WRITTEN_AT = Date.parse("2026-12-21T04:23:33Z");

test.each(["opened", "salvaged"])("format 1 has all that it had when it is %s", async (how) => {
  let dataDir = newDataDir();
  cpSync(`${ROOT}test/fixtures/data-directory-1`, dataDir, { recursive: true });
  if (how === "salvaged") {
    const target = newDataDir();
    const { stdout } = await headrace(["salvage", dataDir, target]).exited;
    dataDir = target;
    expect(stdout).toMatch(/^Copied 11 messages, 2 keys and 2 memberships .*\nNothing was lost/);
  }
  const { client } = await open(dataDir);
  const minutesFrom = (date: Date, time: number) => Math.abs(date.getTime() - time) / 60_000;

  expect(await client.stats()).toMatchObject({ accepted: 11 });
  expect(await bodiesIn(client, "queued")).toEqual([
    "text",
    { id: 1 },
    Buffer.from([0, 255]),
    "only in the log",
  ]);

  const [delayed] = await peekAll(client, "delayed");
  expect(delayed).toMatchObject({ body: "later", state: "delayed" });
  expect(minutesFrom(delayed.dueAt!, WRITTEN_AT + 100 * YEAR_MS)).toBeLessThan(1);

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
  expect(minutesFrom(letter.failure!.at, WRITTEN_AT)).toBeLessThan(1);

  for (const [channel, body] of [
    ["retried", "again"],
    ["running", "interrupted"],
  ]) {
    const message = await reader(await client.subscribe(channel, { ack: true }))();
    expect(message).toMatchObject({ body, deliveries: 2, ttlMs: Infinity });
    message.ack();
  }
});
