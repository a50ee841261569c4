import { existsSync, readdirSync, rmSync } from "node:fs";
import { dirname, join } from "node:path";
import { Broker, connect } from "headrace";
import { expect, test } from "vitest";
import { closing } from "../support/brokers";
import { headrace, scratchFile } from "../support/cli";
import { range, statsReach } from "../support/messages";
import { serve } from "../support/processes";

const FREE = "tcp://127.0.0.1:0";

async function serving(...args: string[]) {
  const server = await serve(FREE, args);
  const client = closing(await connect(server.url));
  const stop = () => (server.child.kill("SIGTERM"), server.exited);
  return { client, stop };
}

test("a config file's folder is relative to it, and its rules take durations", async () => {
  const config = scratchFile(
    "headrace.json",
    `{ "dataDir": "data", "sync": "periodic", "channels": [
      { "match": "slow", "backoff": { "firstMs": "2h", "maxMs": "1d" }, "dedupeMs": "1m" },
      { "match": "eager", "backoff": false, "dedupeMs": 0, "durable": true } ] }`,
  );
  const dataDir = join(dirname(config), "data");
  expect(await headrace(["serve", "--check", "--config", config]).exited).toMatchObject({
    code: 0,
    stderr: "",
  });
  expect(existsSync(dataDir)).toBe(false);

  const first = await serving("--config", config);
  await first.client.send("plain", 1);
  await first.client.send("slow", 2);
  await first.client.subscribe("slow", (job) => job.nack(), { ack: true });
  await statsReach(first.client, { delayed: 1 });
  const { code, stdout, stderr } = await first.stop();
  expect([code, stderr]).toEqual([0, ""]);
  expect(stdout).toContain(`Storing durable channels in ${dataDir}\n`);

  const { client } = await serving("--data-dir", dataDir, "--sync", "always");
  expect(await client.receive("plain")).toMatchObject({ body: 1, ttlMs: Infinity });
  const [{ dueAt }] = (await client.peek("slow")).messages;
  expect(dueAt!.getTime() - Date.now()).toBeGreaterThan(3_000_000);
});

test("serve counts as discarded only what is not stored", async () => {
  const rules = '[{ "match": "live", "durable": false }]';
  const { client, stop } = await serving("--data-dir", scratchFile("data"), "--channels", rules);
  for (const channel of ["jobs", "jobs", "live", client.newChannel()])
    await client.send(channel, 1);
  expect((await stop()).stderr).toBe("headrace: stopping: discarding 2 queued messages.\n");
});

test("a dead-letter channel that is not stored is one warning, at the start and in --check", async () => {
  const rules = '[{"match":"mail","deadLetter":"dead"},{"match":"*","durable":false}]';
  const args = ["--data-dir", scratchFile("data"), "--channels", rules];
  const problem = '"mail" is durable, but its dead-letter channel "dead" is not';
  expect(await headrace(["serve", "--check", ...args]).exited).toMatchObject({
    code: 0,
    stderr: expect.stringContaining(`headrace: warning: --channels: ${problem}`),
  });
  const { stderr } = await (await serving(...args)).stop();
  expect(stderr.split(problem)).toHaveLength(2);
});

test("a mistake about storage names the flag or variable that made it", async () => {
  const [inUse, damaged, foreign] = [scratchFile("a"), scratchFile("b"), scratchFile("c", "")];
  closing(await Broker.start({ dataDir: inUse }));
  await (await Broker.start({ dataDir: damaged })).close();
  rmSync(join(damaged, "headrace.db"));
  const cases: [string[], Record<string, string>, number, RegExp][] = [
    [[], { HEADRACE_DATA_DIR: inUse }, 1, /HEADRACE_DATA_DIR: .* is in use/],
    [["--data-dir", damaged], {}, 1, /--data-dir: .* is damaged: .*headrace salvage/],
    [["--data-dir", dirname(foreign)], {}, 2, /--data-dir: .* holds other files/],
    [["--check", "--data-dir=~/data"], {}, 2, /--data-dir: only a shell expands/],
    [["--check", "--data-dir="], {}, 2, /--data-dir: expected the path/],
    [["--check"], { HEADRACE_SYNC: "periodic" }, 2, /HEADRACE_SYNC: it needs --data-dir/],
    [["--check"], { HEADRACE_MAX_DISK_BYTES: "1GiB" }, 2, /_DISK_BYTES: it needs --data-dir/],
    [["--data-dir", inUse, "--max-disk-bytes=1MB"], {}, 2, /--max-disk-bytes: expected/],
    [["--data-dir", inUse, "--sync=never"], {}, 2, /--sync: .*always.*periodic/],
    [['--channels=[{"match":"a","durable":true}]'], {}, 2, /durable: it needs --data-dir/],
  ];
  const results = await Promise.all(
    cases.map(([args, env]) => headrace(["serve", "--listen", FREE, ...args], env).exited),
  );
  expect(results).toMatchObject(
    cases.map(([, , code, text]) => ({ code, stdout: "", stderr: expect.stringMatching(text) })),
  );
  expect(readdirSync(dirname(foreign))).toEqual(["c"]);
});

test("a start with much to load says so", async () => {
  const dataDir = scratchFile("data");
  const broker = await Broker.start({ dataDir, sync: "periodic" });
  const client = await broker.connect();
  for (const n of range(40)) await client.send("jobs", Buffer.alloc(2 ** 20, n));
  await broker.close();
  const { stderr } = await (await serving("--data-dir", dataDir)).stop();
  expect(stderr).toMatch(
    /^(headrace: loading ".*": \d+ of \d+ MiB\.\n)*headrace: loaded 40 MiB from ".*" in [\d.]+ s\.\n$/,
  );
});
