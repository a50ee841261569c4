// What a cleaner of /tmp does to a running broker.
import { existsSync, linkSync, lstatSync, mkdirSync, readFileSync } from "node:fs";
import { renameSync, rmSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { Broker, type BrokerWarning, type SharedBroker } from "headrace";
import { describe, expect, test } from "vitest";
import { loadAddon } from "#internal/broker/native";
import { securityOptions } from "../fixtures/keys.mjs";
import { closing, eventually, startBroker } from "../support/brokers";
import { recordEvents, socketPath } from "../support/faults";
import { block, receiveBodies } from "../support/messages";
import { nodePeer, startGateway } from "../support/zeromq";

const HEALTHY = { healthy: true, reasons: [] };

function warningKinds(source: Broker | SharedBroker) {
  const kinds: string[] = [];
  source.on("warning", ({ kind }: BrokerWarning) => kinds.push(kind));
  return kinds;
}

function becomesUnhealthy(broker: Pick<Broker, "health">, reason: RegExp) {
  const expected = { healthy: false, reasons: [expect.stringMatching(reason)] };
  return eventually(async () => expect(await broker.health()).toEqual(expected));
}

/** In one step, so that the broker never finds the path free. */
function replaceWithFile(path: string) {
  writeFileSync(`${path}.new`, "precious");
  renameSync(`${path}.new`, path);
}

function replaceWithLink(path: string, target: string) {
  linkSync(target, `${path}.new`);
  renameSync(`${path}.new`, path);
}

describe.each([false, true])("with keys: %s", (withKeys) => {
  const keys = securityOptions(withKeys);
  const start = (path: string) =>
    startBroker("tcp", { listen: `ipc://${path}`, ipcMode: 0o660, ...keys.broker });

  test("a deleted socket comes back, and its connections go on", async () => {
    const path = socketPath();
    const { broker, client } = await start(path);
    const kinds = warningKinds(broker);
    const early = await client(keys.client);
    const events = recordEvents(early);
    rmSync(path);
    await eventually(() => expect(kinds).toEqual(["socket.restored"]));
    expect(lstatSync(path).mode & 0o777).toBe(0o660);
    await (await client(keys.client)).send("jobs", 1);
    expect((await early.receive("jobs")).body).toBe(1);
    expect([events, await broker.health()]).toEqual([[], HEALTHY]);
    await broker.close();
    expect(existsSync(path)).toBe(false);
  });

  test("a broker is unhealthy while its path is taken or its folder is gone", async () => {
    const path = socketPath();
    const { broker, client } = await start(path);
    const kinds = warningKinds(broker);
    const early = await client(keys.client);
    replaceWithFile(path);
    await becomesUnhealthy(broker, /broker\.sock .* something else has its path/);
    expect(readFileSync(path, "utf8")).toBe("precious");
    rmSync(dirname(path), { recursive: true });
    await becomesUnhealthy(broker, /folder must exist/);
    await early.send("jobs", 1);
    mkdirSync(dirname(path));
    expect((await (await client(keys.client)).receive("jobs")).body).toBe(1);
    expect(await broker.health()).toEqual(HEALTHY);
    expect(kinds).toEqual(["socket.lost", "socket.restored"]);
  });
});

test("a socket comes back while the host's event loop is blocked", async () => {
  const path = socketPath();
  const { broker } = await startBroker("tcp", { listen: `ipc://${path}` });
  warningKinds(broker);
  rmSync(path);
  for (let waits = 0; waits < 3000 && !existsSync(path); waits++) block(10);
  expect(existsSync(path)).toBe(true);
});

test("a ZeroMQ socket comes back too, once its path is free", async () => {
  const path = socketPath();
  const { broker, client, join, warnings } = await startGateway("pull", { bind: `ipc://${path}` });
  const early = await join(nodePeer("PUSH"));
  replaceWithFile(path);
  await becomesUnhealthy(broker, /something else has its path/);
  expect(readFileSync(path, "utf8")).toBe("precious");
  rmSync(path);
  const late = await join(nodePeer("PUSH"));
  await Promise.all([early.send("early"), late.send("late")]);
  expect((await receiveBodies(client, "work", 2)).map(String).sort()).toEqual(["early", "late"]);
  expect(await broker.health()).toEqual(HEALTHY);
  expect(warnings.map((text) => text.split(":")[0])).toEqual(["socket.lost", "socket.restored"]);
  await broker.close();
  expect(existsSync(path)).toBe(false);
});

describe("a shared broker", () => {
  function setUp(extra: object = {}) {
    const path = socketPath();
    const join = async () =>
      closing(await Broker.startOrJoin({ listen: `ipc://${path}`, ...extra }));
    return { path, lockPath: `${path}.lock`, join };
  }

  test("keeps its one host when the folder is emptied, and can still be taken over", async () => {
    const { path, lockPath, join } = setUp();
    const [host, other] = [await join(), await join()];
    const [hostKinds, otherKinds] = [warningKinds(host), warningKinds(other)];
    for (const file of [path, lockPath]) rmSync(file);
    await eventually(() => expect(hostKinds).toEqual(["socket.restored"]));
    await eventually(() => expect(existsSync(lockPath)).toBe(true));
    expect(loadAddon().tryLock(lockPath)).toBeUndefined();
    expect([other.isHost, otherKinds]).toEqual([false, []]);
    await host.close();
    await eventually(() => expect(other.isHost).toBe(true));
  });

  test("is joined at once after its files are deleted, if it has a data directory", async () => {
    const { path, lockPath, join } = setUp({ dataDir: `${dirname(socketPath())}/data` });
    const host = await join();
    warningKinds(host);
    for (const file of [path, lockPath]) rmSync(file);
    await (await (await join()).connect()).send("jobs", 1);
    expect(await host.broker!.stats()).toMatchObject({ queued: 1 });
  });

  test("says so when another host has its path, and is reached again when that ends", async () => {
    const { path, lockPath, join } = setUp();
    const first = await join();
    const kinds = warningKinds(first);
    const rival = setUp();
    const second = await rival.join();
    replaceWithLink(lockPath, rival.lockPath);
    replaceWithLink(path, rival.path);
    await becomesUnhealthy(first.broker!, /another broker/);
    expect(kinds).toEqual(["socket.lost"]);
    await second.close();
    await (await first.connect()).send("jobs", 1);
    expect(await first.broker!.health()).toEqual(HEALTHY);
  });
});
