import { execFileSync } from "node:child_process";
import { copyFileSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { Broker, connect } from "headrace";
import { describe, expect, test } from "vitest";
import { destinationOf } from "#internal/util/ipc-file";
import { closing, startBroker } from "../support/brokers";
import { newDataDir, open, runHost } from "../support/durability";
import { socketPath } from "../support/faults";
import { expectError, range } from "../support/messages";
import { IN_WINE, IS_WINDOWS } from "../support/platform";
import { run } from "../support/processes";

/** ACCESS_LIST names the program that fixtures/access_list.cpp gives. */
function expectPrivate(path: string) {
  const printed = execFileSync(process.env.ACCESS_LIST!, [path], { encoding: "utf8" });
  const [admitted, user] = printed.split("\n").map((line) => line.trim());
  // Wine works a file's list out from its Unix mode, and adds the system's own account.
  expect(admitted.split(" ").filter((id) => !IN_WINE || id !== "S-1-5-18")).toEqual([user]);
}

describe.runIf(IS_WINDOWS)("on Windows", () => {
  test("the pipe, the file that names it and the data directory admit one user", async () => {
    const [path, dataDir] = [socketPath(), newDataDir()];
    await open(dataDir, { listen: `ipc://${path}` });
    const pipe = destinationOf({ scheme: "ipc", path }).path;
    expect(pipe).toMatch(/^\\\\\.\\pipe\\headrace-[\da-f]{32}$/);
    for (const each of [pipe, path, dataDir]) expectPrivate(each);
  });

  test("each start names another pipe, and replaces the file that a power cut left", async () => {
    const path = socketPath();
    const first = await Broker.start({ listen: `ipc://${path}` });
    const left = readFileSync(path, "utf8");
    await first.close();
    writeFileSync(path, left);
    await expectError(connect(`ipc://${path}`, { timeoutMs: 100 }), "UNREACHABLE");
    const { client } = await startBroker("tcp", { listen: `ipc://${path}` });
    expect(readFileSync(path, "utf8")).not.toBe(left);
    await (await client()).send("jobs", 1);
  });

  test("every spelling of the path reaches the broker", async () => {
    const path = socketPath();
    const { broker } = await startBroker("tcp", { listen: `ipc://${path}` });
    const slashed = path.replaceAll("\\", "/");
    for (const other of [path.toUpperCase(), slashed, `/${slashed}`]) {
      await closing(await connect(`ipc://${other}`)).send("jobs", 1);
    }
    expect(await broker.stats()).toMatchObject({ queued: 3 });
  });

  test("what Windows cannot do is refused", async () => {
    const url = `ipc://${socketPath()}`;
    for (const [options, text] of [
      [{ listen: url, ipcMode: 0o660 }, "only the broker's own user"],
      [{ listen: String.raw`ipc://\\.\pipe\mine` }, "names the pipe itself"],
      [{ zeromq: [{ socket: "pull", name: "jobs", bind: url }] }, "Use a tcp:// address"],
      [{ dataDir: "Q:\\data" }, /cannot be used: .*\w\. It must/],
      [{ dataDir: `${newDataDir()}.` }, "ends with a dot"],
    ] as const)
      await expectError(Broker.start(options as never), "INVALID_OPTION", text);
  });

  test("brokers that their host and their storage wake at once go on confirming", async () => {
    // Several, so that threads are interrupted in the middle of a call.
    const hosts = range(4).map(() => runHost("produce", { dataDir: newDataDir() }, 0));
    // In steps, since each wait's limit is for a hang.
    for (let confirmed = 10_000; confirmed <= 50_000; confirmed += 10_000)
      await Promise.all(hosts.map((host) => host.printed(RegExp(`^${confirmed}$`, "m"))));
    for (const host of hosts) expect(host.output.stderr).toBe("");
  });

  test("the addon loads in a Node that has another name", async () => {
    const renamed = join(dirname(socketPath()), "service.exe");
    copyFileSync(process.execPath, renamed);
    const program = 'require("headrace").Broker.start().then((broker) => broker.close())';
    expect(await run(renamed, ["-e", program]).exited).toMatchObject({ code: 0, stderr: "" });
  });
});
