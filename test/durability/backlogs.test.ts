import { closeSync, openSync, readFileSync, writeSync } from "node:fs";
import { join } from "node:path";
import { type BrokerOptions, type Client, connect } from "headrace";
import { expect, test } from "vitest";
import { closing, eventually } from "../support/brokers";
import { newDataDir, open, peekAll, runHost } from "../support/durability";
import { expectError } from "../support/messages";

const MIB = 2 ** 20;
const SLOW = { timeout: 120_000 };

function bodyOf(id: number) {
  const body = Buffer.alloc(10_000, id);
  body.write(`job ${id} `);
  return body;
}

async function fill(client: Client, count: number) {
  for (let id = 0; id < count; id++) if (!client.post("jobs", bodyOf(id))) await client.confirm();
  await client.confirm();
}

/** Returns the numbers of the jobs that came with the right body. */
async function drain(client: Client, count: number) {
  const ids: number[] = [];
  let left = count;
  for await (const message of await client.subscribe("jobs", { ack: true })) {
    const body = message.body as Buffer;
    const id = Number(body.toString("latin1", 0, 20).split(" ")[1]);
    if (body.equals(bodyOf(id))) ids.push(id);
    message.ack();
    if (--left === 0) break;
  }
  return ids;
}

const allIds = (count: number) => [...Array(count).keys()];

async function serve(options: BrokerOptions) {
  const host = runHost("serve", { ...options, listen: "tcp://127.0.0.1:0" });
  const [, url] = await host.printed(/ready (\S+)\n/);
  const status = () => readFileSync(`/proc/${host.child.pid}/status`, "utf8");
  const peakBytes = () => 1024 * Number(/VmHWM:\s+(\d+)/.exec(status())![1]);
  const client = closing(await connect(url, { timeoutMs: 60_000 }));
  const peakAtStart = peakBytes();
  return {
    client,
    grownBytes: () => peakBytes() - peakAtStart,
    async kill() {
      await client.close();
      host.child.kill("SIGKILL");
      await host.exited;
    },
  };
}

test.runIf(process.platform === "linux")(
  "a backlog of 25 times maxMemoryBytes is filled, killed, redriven and drained in little memory",
  SLOW,
  async () => {
    const options = { dataDir: newDataDir(), maxMemoryBytes: 8 * MIB };
    const first = await serve(options);
    await fill(first.client, 21_000);
    expect(first.grownBytes()).toBeLessThan(64 * MIB);
    await first.kill();

    const { client, grownBytes } = await serve(options);
    expect(await client.redrive("jobs", { to: "aside" })).toBe(21_000);
    expect(await client.redrive("aside", { to: "jobs" })).toBe(21_000);
    expect(await drain(client, 21_000)).toEqual(allIds(21_000));
    expect(grownBytes()).toBeLessThan(64 * MIB);
  },
);

test("at maxDiskBytes sends are refused by name, after a warning, until a drain", async () => {
  const { broker, client } = await open(newDataDir(), { maxDiskBytes: 2 * MIB });
  const warnings: string[] = [];
  broker.on("warning", ({ kind }) => warnings.push(kind));
  await fill(client, 180);
  await eventually(() => expect(warnings).toContain("storage.nearLimit"));
  expect((await broker.stats()).storage!.storedBytes).toBeGreaterThan(180 * 10_032);
  await expectError(client.send("jobs", Buffer.alloc(MIB / 2)), "BROKER_FULL", "maxDiskBytes");
  await drain(client, 180);
  await client.send("jobs", Buffer.alloc(MIB / 2));
});

test(
  "damage in a large directory is found in the background, and costs one job",
  SLOW,
  async () => {
    const dataDir = newDataDir();
    const before = await open(dataDir, { sync: "periodic" });
    await fill(before.client, 27_500);
    await before.broker.close();
    const path = join(dataDir, "headrace.db");
    const file = openSync(path, "r+");
    writeSync(file, "J", readFileSync(path).indexOf("job 500 "));
    closeSync(file);

    const { broker, client } = await open(dataDir);
    const warning = await new Promise((resolve) =>
      broker.on("warning", (each) => each.kind === "storage.damaged" && resolve(each)),
    );
    expect(warning).toMatchObject({ message: expect.stringContaining(JSON.stringify(dataDir)) });
    expect(await broker.health()).toMatchObject({ healthy: false });
    expect(await peekAll(client, "jobs.failed")).toMatchObject([
      { body: Buffer.alloc(0), failure: { channel: "jobs", reason: "unreadable" } },
    ]);
    expect(await drain(client, 27_499)).toEqual(allIds(27_500).filter((id) => id !== 500));
  },
);
