import { spawnSync } from "node:child_process";
import { appendFileSync, mkdirSync } from "node:fs";
import { join } from "node:path";
import { type Client, connect } from "headrace";
import { expect, onTestFinished, test, type TestContext } from "vitest";
import { closing, eventually } from "../support/brokers";
import { bodiesIn, compileShim, hostArguments, newDataDir, open } from "../support/durability";
import { expectError, range, receiveBodies, sendAll, statsReach } from "../support/messages";
import { CAN_PRELOAD, IS_WINDOWS } from "../support/platform";
import { run, runNode } from "../support/processes";

const bodyOf = (id: number) => `${id}`.padEnd(50_000);

async function serve(dataDir: string, fileKiB: number | "unlimited") {
  const options = {
    dataDir,
    listen: "tcp://127.0.0.1:0",
    channels: [{ match: "cache", durable: false }],
  };
  const script = `ulimit -f ${fileKiB} && exec "$@"`;
  const host = run("bash", [
    "-c",
    script,
    "-",
    process.execPath,
    ...hostArguments("serve", options),
  ]);
  const [, url] = await host.printed(/ready (\S+)\n/);
  const client = closing(await connect(url, { timeoutMs: 30_000 }));
  const kill = async () => {
    await client.close();
    host.child.kill("SIGKILL");
    await host.exited;
  };
  return { client, kill };
}

/** Returns the bodies that were confirmed before the disk was full. */
async function fill(client: Client) {
  const confirmed: string[] = [];
  const sendWithoutEnd = async () => {
    for (const body of range(1000).map(bodyOf)) {
      await client.send("jobs", body);
      confirmed.push(body);
    }
  };
  await expectError(sendWithoutEnd, "BROKER_FULL", /disk of the data directory ".*" is full/);
  expect(confirmed.length).toBeGreaterThan(10);
  return confirmed;
}

async function fillAndRecover(start: () => ReturnType<typeof serve>, whileDown = () => {}) {
  const before = await start();
  const confirmed = await fill(before.client);
  await before.client.send("cache", "needs no disk");
  await before.kill();
  whileDown();

  const { client, kill } = await start();
  expect(await receiveBodies(client, "jobs", confirmed.length)).toEqual(confirmed);
  await eventually(() => client.send("after", "a drain"));
  const refilled = await fill(client);
  expect(await client.purge("jobs")).toBe(refilled.length);
  await eventually(() => client.send("after", "a purge"));
  await kill();

  const last = await start();
  expect(await bodiesIn(last.client, "jobs")).toEqual([]);
  expect(await bodiesIn(last.client, "after")).toEqual(["a drain", "a purge"]);
  await last.kill();
}

test("at the limit of a file's size, sends are refused until a drain or a purge", async (context) => {
  context.skip(IS_WINDOWS, "Windows has no such limit");
  const dataDir = newDataDir();
  await fillAndRecover(() => serve(dataDir, 4096));
});

test.runIf(CAN_PRELOAD)("an I/O error as the files grow is no full disk", async () => {
  const options = { dataDir: newDataDir(), listen: "tcp://127.0.0.1:0" };
  const env = { ...process.env, LD_PRELOAD: compileShim("failing-growth") };
  const [, url] = await runNode(hostArguments("serve", options), { env }).printed(/ready (\S+)\n/);
  const client = closing(await connect(url, { timeoutMs: 30_000 }));
  await expectError(client.send("jobs", Buffer.alloc(4_000_000)), "OUTCOME_UNKNOWN", "has failed");
});

/** A file system of the test's own, and a way to take its last free byte. */
function smallDisk(mebibytes: number, { skip }: TestContext) {
  skip(IS_WINDOWS, "Windows has no tmpfs");
  const disk = newDataDir();
  mkdirSync(disk);
  const mounted = spawnSync("mount", ["-t", "tmpfs", "-o", `size=${mebibytes}m`, "tmpfs", disk]);
  skip(mounted.status !== 0, "this user may not mount a tmpfs");
  onTestFinished(() => void spawnSync("umount", [disk]));
  const takeTheRest = () =>
    expect(() => appendFileSync(join(disk, "filler"), Buffer.alloc(mebibytes << 20))).toThrow(
      /ENOSPC/,
    );
  return { dataDir: join(disk, "data"), takeTheRest };
}

test("the same holds on a full file system, with no byte free at a restart", async (context) => {
  const { dataDir, takeTheRest } = smallDisk(8, context);
  await fillAndRecover(() => serve(dataDir, "unlimited"), takeTheRest);
});

test.for(["jobs", "jobs.failed"])(
  "if the disk fills while the broker is closed, a large purge of %s makes room",
  async (channel, context) => {
    const { dataDir, takeTheRest } = smallDisk(48, context);
    const before = await open(dataDir);
    await sendAll(before.client, "jobs", range(500).map(bodyOf));
    await before.broker.close();
    takeTheRest();

    const { broker, client } = await open(dataDir);
    if (channel === "jobs.failed") {
      await client.subscribe("jobs", (message) => message.nack({ final: true }), { ack: true });
      await statsReach(client, { deadLettered: 500 });
    }
    expect(await client.purge(channel)).toBe(500);
    await eventually(() => client.send("after", 1));
    await broker.close();
    expect(await (await open(dataDir)).client.stats()).toMatchObject({ queued: 1 });
  },
);

test("with no byte free, the purge of a channel that shares its rows is stored", async (context) => {
  const { dataDir, takeTheRest } = smallDisk(32, context);
  const { broker, client } = await open(dataDir);
  for (const id of range(10_000)) client.post(id % 2 === 0 ? "even" : "odd", `${id}`.padEnd(1000));
  await client.confirm();
  await broker.close();
  takeTheRest();

  const full = await open(dataDir);
  expect(await full.client.purge("even")).toBe(5000);
  await full.broker.close();
  expect(await (await open(dataDir)).client.stats()).toMatchObject({ queued: 5000 });
});
