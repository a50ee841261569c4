import { once } from "node:events";
import { readFileSync, statSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { Worker } from "node:worker_threads";
import { Broker, type BrokerWarning, generateKeyPair, type SharedBroker } from "headrace";
import { expect, onTestFinished, test, vi } from "vitest";
import { loadAddon } from "#internal/broker/native";
import { closing, eventually } from "../support/brokers";
import { socketPath } from "../support/faults";
import { expectError, gate, range } from "../support/messages";
import { IS_WINDOWS } from "../support/platform";
import { freePorts } from "../support/ports";
import { ROOT, runNode } from "../support/processes";

function setUp(extra: object = {}) {
  const path = socketPath();
  const options = { listen: `ipc://${path}`, dataDir: `${dirname(path)}/data`, ...extra };
  const join = async () => closing(await Broker.startOrJoin(options));
  return { options, join, lockPath: `${path}.lock` };
}

const hosts = (shared: SharedBroker) => new Promise((resolve) => shared.once("host", resolve));

test("of several that start at once one hosts, and each takes its turn", async () => {
  const { join } = setUp();
  let members = await Promise.all(range(4).map(join));
  const hosted: SharedBroker[] = [];
  for (const shared of members) shared.on("host", () => hosted.push(shared));
  for (let turn = 1; turn <= 4; turn++) {
    await eventually(() => expect(hosted).toHaveLength(turn));
    const host = hosted.at(-1)!;
    expect(members.filter(({ isHost }) => isHost)).toEqual([host]);
    await (await members.at(-1)!.connect()).send("jobs", turn);
    expect(await host.broker!.stats()).toMatchObject({ queued: turn });
    await host.close();
    expect([host.isHost, host.broker]).toEqual([false, undefined]);
    await expectError(host.connect(), "CLOSED");
    members = members.filter((shared) => shared !== host);
  }
});

test("the host lets its own handlers finish before it hands over", async () => {
  const { join } = setUp();
  const [host, other] = [await join(), await join()];
  const client = await host.connect();
  const [started, finish] = [gate(), gate()];
  const handler = async () => {
    started.open();
    await finish.opened;
    await client.send("results", 1);
  };
  await client.subscribe("jobs", handler, { ack: true });
  await client.send("jobs", 1);
  await started.opened;
  const closed = host.close({ timeoutMs: 30_000 });
  finish.open();
  await closed;
  const { channels } = await (await other.connect()).listChannels();
  expect(channels.filter(({ depth }) => depth > 0)).toMatchObject([{ name: "results" }]);
});

test("a handler that hangs is reported by close, and the broker is handed over", async () => {
  const { join } = setUp();
  const [host, other] = [await join(), await join()];
  const client = await host.connect();
  const started = gate();
  await client.subscribe("jobs", () => (started.open(), gate().opened), { ack: true });
  await client.send("jobs", 1);
  await started.opened;
  await expect(host.close()).rejects.toThrow("1000 ms");
  expect((await (await other.connect()).receive("jobs")).body).toBe(1);
});

test("a joiner waits for a host that does not listen yet, and hosts if that one gives up", async () => {
  const { join, lockPath } = setUp();
  const unlock = loadAddon().tryLock(lockPath)!;
  const joining = join();
  expect(await Promise.race([joining, sleep(200, "waiting")])).toBe("waiting");
  unlock();
  expect((await joining).isHost).toBe(true);
});

test("a takeover outwaits a folder that is still in use, and close ends that wait", async () => {
  const { join, options, lockPath } = setUp();
  const unlock = loadAddon().tryLock(lockPath)!;
  const old = closing(await Broker.start(options));
  const [first, second] = [await join(), await join()];
  const warnings: BrokerWarning[] = [];
  for (const shared of [first, second]) shared.on("warning", (warning) => warnings.push(warning));
  unlock();
  await sleep(150);
  await first.close();
  await old.close();
  await hosts(second);
  expect([first.isHost, warnings]).toEqual([false, []]);
});

test("one that closes during a takeover still hands in its last sends, and frees the lock", async () => {
  const { join } = setUp();
  const [host, other] = [await join(), await join()];
  const client = await other.connect();
  await host.close();
  const sent = client.send("jobs", 1, { key: "last" });
  await Promise.all([sent, other.close({ timeoutMs: 30_000 })]);
  expect(await (await join()).broker!.stats()).toMatchObject({ queued: 1 });
});

test("members that are closing leave the broker to one that stays", async () => {
  const { join } = setUp();
  const host = await join();
  const finish = gate();
  const leavers = await Promise.all(range(3).map(join));
  const closed = [];
  for (const [at, leaver] of leavers.entries()) {
    const client = await leaver.connect();
    const started = gate();
    const handler = async () => {
      started.open();
      await finish.opened;
      await client.send("results", at, { key: `${at}` });
    };
    await client.subscribe(`jobs${at}`, handler);
    await client.send(`jobs${at}`, at);
    await started.opened;
    closed.push(leaver.close({ timeoutMs: 30_000 }));
  }
  await host.close();
  // Each of them polls in this time, so the one that stays comes last.
  await sleep(60);
  const stayer = await join();
  expect(stayer.isHost).toBe(true);
  finish.open();
  await Promise.all(closed);
  expect(await stayer.broker!.stats()).toMatchObject({ queued: 3 });
});

test("the last member hosts in time for the default timeout of its close", async () => {
  const { join } = setUp({ dataDir: undefined });
  const [host, last] = [await join(), await join()];
  const client = await last.connect();
  await host.close();
  await Promise.all([client.send("jobs", 1, { key: "last" }), last.close()]);
});

test("a takeover that fails says why, frees the lock, and succeeds once the data is mended", async () => {
  const { join, options, lockPath } = setUp();
  const unlock = loadAddon().tryLock(lockPath)!;
  const old = await Broker.start(options);
  await (await old.connect()).send("jobs", 1);
  const shared = await join();
  await old.close();
  const database = `${options.dataDir}/headrace.db`;
  const backup = readFileSync(database);
  writeFileSync(database, "");
  const warned = new Promise((resolve) => shared.once("warning", resolve));
  unlock();
  expect(await warned).toMatchObject({
    kind: "takeoverFailed",
    message: expect.stringMatching(/tries again in 1 s.*damaged/),
    cause: { code: "STORAGE_DAMAGED" },
  });
  await expectError(join(), "STORAGE_DAMAGED");
  writeFileSync(database, backup);
  await hosts(shared);
  expect(await shared.broker!.stats()).toMatchObject({ queued: 1 });
});

test("a host whose broker ends under it hosts another", async () => {
  const shared = await setUp().join();
  const client = await shared.connect();
  const ended = shared.broker as Broker;
  await ended.close();
  await client.send("jobs", 1, { key: "after" });
  expect(await hosts(shared)).not.toBe(ended);
});

test("the lock goes with a worker thread that is terminated", async () => {
  const { join, options } = setUp();
  const code = `const { parentPort, workerData } = require("node:worker_threads");
    require(${JSON.stringify(ROOT)}).Broker.startOrJoin(workerData).then(() => parentPort.postMessage(0));`;
  const worker = new Worker(code, { eval: true, workerData: options });
  await once(worker, "message");
  const shared = await join();
  expect(shared.isHost).toBe(false);
  await worker.terminate();
  await hosts(shared);
});

test("a host keeps the lock through a collection, and its child does not inherit it", async () => {
  const { join, options, lockPath } = setUp();
  const code = `require("headrace").Broker.startOrJoin(${JSON.stringify(options)}).then(() => {
    const child = require("node:child_process").spawn(
      process.execPath, ["--eval", "setTimeout(() => {}, 60_000)"], { stdio: "ignore", detached: true });
    setTimeout(() => (gc(), setTimeout(() => console.log("child " + child.pid))));
  })`;
  const host = runNode(["--expose-gc", "--eval", code]);
  const [, pid] = await host.printed(/child (\d+)\n/);
  onTestFinished(() => void process.kill(Number(pid)));
  expect(loadAddon().tryLock(lockPath)).toBeUndefined();
  const shared = await join();
  host.child.kill("SIGKILL");
  await hosts(shared);
});

test("the broker's warnings reach a listener from before the takeover", async () => {
  const { join } = setUp({ capacity: 1 });
  const [host, other] = [await join(), await join()];
  const warned = new Promise((resolve) => other.once("warning", resolve));
  await host.close();
  const client = await other.connect();
  await client.send("jobs", 1);
  await expectError(client.send("jobs", 2), "CHANNEL_FULL");
  expect(await warned).toMatchObject({ kind: "refused" });
});

test.each([true, false])("a tcp address with keys is shared (dataDir: %s)", async (isDurable) => {
  const [server, keys] = [generateKeyPair(), generateKeyPair()];
  const [port] = await freePorts(1);
  const { join, lockPath } = setUp({
    listen: `tcp://127.0.0.1:${port}`,
    security: { secretKey: server.secretKey, clients: [keys.publicKey] },
    ...(!isDurable && { dataDir: undefined }),
  });
  vi.stubEnv(IS_WINDOWS ? "TEMP" : "TMPDIR", dirname(lockPath));
  onTestFinished(() => void vi.unstubAllEnvs());
  const [host, other] = [await join(), await join()];
  await expectError(other.connect(), "INVALID_OPTION", "Give connect() `security`");
  const client = await other.connect({ security: { ...keys, serverKey: server.publicKey } });
  await client.send("jobs", 1);
  await host.close();
  await client.send("jobs", 2, { key: "second" });
  expect((await client.receive("jobs")).body).toBe(isDurable ? 1 : 2);
});

test("the socket may be in the data directory, which is made private", async () => {
  const dataDir = `${dirname(socketPath())}/app/data`;
  const shared = await setUp({ dataDir, listen: `ipc://${dataDir}/broker.sock` }).join();
  await (await shared.connect()).send("jobs", 1);
  // test/platforms/windows.test.ts reads the access list that Windows has in place of a mode.
  if (!IS_WINDOWS) expect(statSync(dataDir).mode & 0o777).toBe(0o700);
});

test("options that cannot work are refused, by a joiner too", async () => {
  const { join, options } = setUp();
  await join();
  for (const [bad, text] of [
    [{ listen: undefined }, "given none"],
    [{ listen: [options.listen, "tcp://127.0.0.1:0"] }, "port 0"],
    [{ listen: `ipc://${options.dataDir}/missing/broker.sock` }, "folder must exist"],
    [{ capacity: -1 }, "capacity"],
  ] as const)
    await expectError(Broker.startOrJoin({ ...options, ...bad } as never), "INVALID_OPTION", text);
});

test("an address that a broker outside the election holds is not taken by force", async () => {
  const { join, options } = setUp();
  closing(await Broker.start({ listen: options.listen }));
  await expectError(join(), "ADDRESS_IN_USE");
});
