import { readdirSync } from "node:fs";
import { join } from "node:path";
import { Broker } from "headrace";
import { expect, test } from "vitest";
import { startBroker } from "../support/brokers";
import { headrace, scratchFile } from "../support/cli";
import { bodiesIn, newDataDir, open } from "../support/durability";
import { expectError } from "../support/messages";

test.each([
  ["other scripts and emoji", "données/данные 日本語/😀"],
  ["what a URI or a shell would read", "a%20b #c & d's;[e]"],
  ["over 260 characters", Array(4).fill("long".repeat(20)).join("/")],
])("a data directory's path may have %s", async (_, name) => {
  const dataDir = join(newDataDir(), name);
  const { broker, client } = await open(dataDir);
  await client.send("jobs", 1);
  await expectError(open(dataDir), "STORAGE_IN_USE");
  await broker.close();
  expect(readdirSync(dataDir)).toContain("headrace.db");

  const copy = `${dataDir}-2`;
  expect(await headrace(["salvage", dataDir, copy]).exited).toMatchObject({ code: 0 });
  for (const folder of [dataDir, copy]) {
    expect(await bodiesIn((await open(folder)).client, "jobs")).toEqual([1]);
  }
});

test("a stray file is named as it is spelled", async () => {
  const folder = join(scratchFile("日本語.txt", "mine"), "..");
  await expectError(open(folder), "INVALID_OPTION", '"日本語.txt"');
});

test.each([".DS_Store", "desktop.ini"])(
  "a file manager's %s leaves a folder empty",
  async (name) => {
    const { client } = await open(join(scratchFile(name, ""), ".."));
    expect(await client.stats()).toMatchObject({ queued: 0 });
  },
);

test.each([
  ["listen", (port) => `tcp://127.0.0.1:${port}`],
  ["metrics", (port) => ({ port })],
  ["dashboard", (port) => ({ port })],
  ["dmb", (port) => ({ port })],
  ["zeromq", (port) => [{ socket: "pull", name: "jobs", bind: `tcp://127.0.0.1:${port}` }]],
])("a taken port for %s is ADDRESS_IN_USE", async (option, valueFor) => {
  const port = Number(new URL((await startBroker()).url).port);
  await expectError(Broker.start({ [option]: valueFor(port) }), "ADDRESS_IN_USE", `${port}`);
});
