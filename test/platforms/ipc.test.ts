// What an ipc address does on every system, whether it is a Unix socket or a named pipe.
import { randomBytes } from "node:crypto";
import { existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { Broker, connect } from "headrace";
import { describe, expect, test } from "vitest";
import { OpKind, SendMode } from "#internal/wire/schema";
import { securityOptions } from "../fixtures/keys.mjs";
import { closing, eventually, startBroker } from "../support/brokers";
import { headrace } from "../support/cli";
import { recordEvents, socketPath } from "../support/faults";
import { collect, expectError, range, sendAll, statsReach } from "../support/messages";
import { serve } from "../support/processes";
import { opFrame } from "../support/raw-peer";
import { framed, rawSocket } from "../support/raw-socket";

const PATIENT = { timeoutMs: 60_000 };

describe.each([false, true])("with keys: %s", (withKeys) => {
  const keys = securityOptions(withKeys);
  const start = (path = socketPath()) =>
    startBroker("tcp", { listen: `ipc://${path}`, ...keys.broker });
  const options = { ...PATIENT, ...keys.client };

  test("bodies of every size pass, whole and in order", async () => {
    const { client } = await start();
    const received = await collect(await client(options), "jobs");
    const sizes = [0, 1, 65_535, 65_536, 65_537, 1_000_000, 4_000_000, 7];
    const bodies = sizes.map((size) => randomBytes(size));
    await sendAll(await client(options), "jobs", bodies);
    await eventually(() => expect(received).toHaveLength(bodies.length));
    expect(bodies.filter((body, at) => !body.equals(received[at]))).toHaveLength(0);
  });

  test("many clients connect at once", async () => {
    const { broker, client } = await start();
    const clients = await Promise.all(range(40).map(() => client(options)));
    await Promise.all(clients.map((each, at) => each.send("jobs", at)));
    expect(await broker.stats()).toMatchObject({ clients: 40, queued: 40 });
  });

  test("the path is one broker's at a time, and a client finds the next", async () => {
    const path = socketPath();
    const first = await start(path);
    const client = await first.client(options);
    const events = recordEvents(client);
    await expectError(start(path), "ADDRESS_IN_USE");
    await client.send("jobs", 1);
    await first.broker.close();
    expect(existsSync(path)).toBe(false);
    await start(path);
    await eventually(() => expect(events).toEqual(["disconnect", "restored"]));
    await client.send("jobs", 2);
  });

  test("a client of the other kind is told so", async () => {
    const { url } = await start();
    const other = { ...PATIENT, ...securityOptions(!withKeys).client };
    await expectError(connect(url, other), "UNAUTHORIZED", withKeys ? "wants keys" : "no security");
  });

  test("processes share a broker at the path", async () => {
    const shared = { listen: `ipc://${socketPath()}`, ...keys.broker };
    const host = closing(await Broker.startOrJoin(shared));
    const other = closing(await Broker.startOrJoin(shared));
    const client = await other.connect(options);
    await host.close();
    await client.send("jobs", 1, { key: "after" });
    expect(other.isHost).toBe(true);
  });
});

test("what a peer writes just before it hangs up is queued", async () => {
  const { broker, url } = await startBroker("tcp", { listen: `ipc://${socketPath()}` });
  const peer = rawSocket(url);
  await peer.greet();
  const op = { kind: OpKind.Send, name: "jobs", mode: SendMode.Refuse };
  await peer.write(...range(50, 1).map((at) => framed(opFrame(at, op, [Buffer.alloc(20_000)]))));
  peer.socket.destroy();
  await statsReach(broker, { queued: 50 });
});

test("the path of a killed broker is taken by one of several that start at once", async () => {
  const server = await serve(`ipc://${socketPath()}`);
  server.child.kill("SIGKILL");
  await server.exited;
  const starts = range(3).map(() => startBroker("tcp", { listen: server.url }));
  const refused = (await Promise.allSettled(starts)).filter(({ status }) => status === "rejected");
  expect(refused).toMatchObject(Array(2).fill({ reason: { code: "ADDRESS_IN_USE" } }));
  await (await (await Promise.any(starts)).client(PATIENT)).send("jobs", 1);
});

test("a file or a folder at the path is left alone, and a missing folder is named", async () => {
  const [file, folder] = [socketPath(), socketPath()];
  writeFileSync(file, "precious");
  mkdirSync(folder);
  for (const path of [file, folder]) {
    await expectError(Broker.start({ listen: `ipc://${path}` }), "ADDRESS_IN_USE");
    await expectError(connect(`ipc://${path}`, { timeoutMs: 100 }), "UNREACHABLE");
  }
  expect(readFileSync(file, "utf8")).toBe("precious");
  const missing = `ipc://${join(folder, "missing", "broker.sock")}`;
  await expectError(Broker.start({ listen: missing }), "INVALID_OPTION", "folder must exist");
});

test("the commands serve, send, receive and make keys", async () => {
  const folder = join(dirname(socketPath()), "é 日");
  mkdirSync(folder);
  const { url } = await serve(`ipc://${folder}/b.sock`, ["--data-dir", join(folder, "data")]);
  const run = (...args: string[]) => headrace(args, { HEADRACE_URL: url }).exited;
  expect(await run("send", "jobs", "é😀")).toMatchObject({ code: 0, stderr: "" });
  expect(await run("receive", "jobs", "--count", "1")).toMatchObject({
    code: 0,
    stdout: '"é😀"\n',
  });
  const { stdout } = await run("keygen", "--out", join(folder, "keys.json"));
  expect(stdout).toBe(`${JSON.parse(readFileSync(join(folder, "keys.json"), "utf8")).publicKey}\n`);
});
