import { execFile } from "node:child_process";
import { once } from "node:events";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { get } from "node:http";
import { createRequire } from "node:module";
import { dirname } from "node:path";
import { promisify } from "node:util";
import { Broker } from "headrace";
import { expect, onTestFinished, test } from "vitest";
import { closing, eventually } from "../support/brokers";
import { bodiesIn } from "../support/durability";
import { fixturePath, socketPath } from "../support/faults";
import { IS_WINDOWS } from "../support/platform";
import { freePorts } from "../support/ports";
import { runNode } from "../support/processes";

const PM2 = createRequire(import.meta.url).resolve("pm2/bin/pm2");

interface Manager {
  /** Resolves once the worker that takes the place of a killed one has said that it is ready. */
  replaced(pid: number): Promise<unknown>;
  reload(): Promise<unknown>;
  stop(): Promise<unknown>;
}

async function startCluster(env: NodeJS.ProcessEnv): Promise<Manager> {
  const primary = runNode([fixturePath("sharing-primary")], { env });
  await primary.printed(/started/);
  let reloads = 0;
  return {
    replaced: (pid) => primary.printed(new RegExp(`replaced ${pid}\n`)),
    reload() {
      primary.child.stdin.write(`${++reloads}\n`);
      return primary.printed(new RegExp(`reloaded ${reloads}`));
    },
    async stop() {
      primary.child.stdin.end();
      const { code, stderr } = await primary.exited;
      // A load that takes over a second shows its progress.
      expect([code, stderr.replace(/^headrace: load(ing|ed) .*\n/gm, "")]).toEqual([0, ""]);
    },
  };
}

async function startPm2(workerEnv: NodeJS.ProcessEnv): Promise<Manager> {
  // On Windows every PM2 has this one pipe, whatever its PM2_HOME.
  if (IS_WINDOWS && existsSync(String.raw`\\.\pipe\rpc.sock`))
    throw new Error("PM2 is running, and this test would stop it.");
  const env = {
    ...workerEnv,
    PM2_HOME: `${workerEnv.SHARED_FOLDER}/pm2`,
    // These keep PM2 from asking its makers' servers for a newer version, and from starting its agent.
    PM2_DISCRETE_MODE: "true",
    PM2_DISABLE_VERSION_CHECK: "true",
    PM2_NO_INTERACTION: "true",
  };
  const pm2 = (...args: string[]) => promisify(execFile)(process.execPath, [PM2, ...args], { env });
  onTestFinished(async () => void (await pm2("kill")));
  // On a busy machine, a worker may need longer to start and to close than PM2 gives by default.
  const patience = ["--wait-ready", "--listen-timeout", "30000", "--kill-timeout", "30000"];
  const stopping = IS_WINDOWS ? ["--shutdown-with-message"] : [];
  await pm2("start", fixturePath("sharing-worker"), "--instances", "2", ...patience, ...stopping);
  // PM2 does not reload a worker that is still launching, but stops it and starts it. If that worker
  // ends before it is ready, PM2 takes it for a crash and starts it too, and the reload fails.
  const replaced = (killed: number) =>
    eventually(async () => {
      const { stdout } = await pm2("jlist");
      const workers = JSON.parse(stdout) as { pid: number; pm2_env: { status: string } }[];
      const ready = workers.filter(
        ({ pid, pm2_env }) => pid !== killed && pm2_env.status === "online",
      );
      expect(ready).toHaveLength(2);
    });
  return { replaced, reload: () => pm2("reload", "all"), stop: () => pm2("delete", "all") };
}

test.each([
  ["node:cluster", startCluster],
  ["PM2", startPm2],
])("under %s, reloads and kill -9 lose no job and queue none twice", async (_name, start) => {
  const folder = dirname(socketPath());
  const [port] = await freePorts(1);
  const logged = (name: string) =>
    readdirSync(folder)
      .filter((file) => file.startsWith(`${name}.`))
      .flatMap((file) => readFileSync(`${folder}/${file}`, "utf8").split("\n").slice(0, -1));
  const grows = (name: string, by: number) => {
    const wanted = logged(name).length + by;
    return eventually(() => expect(logged(name).length).toBeGreaterThanOrEqual(wanted));
  };
  const manager = await start({ ...process.env, SHARED_FOLDER: folder, METRICS_PORT: `${port}` });
  await grows("confirmed", 100);
  expect(logged("hosts")).toHaveLength(1);

  for (let round = 0; round < 3; round++) {
    const host = await eventually(async () => {
      // Not `fetch`, which sets a socket option that wine lacks.
      const request = get(`http://127.0.0.1:${port}/metrics`, { agent: false });
      const [response] = await once(request, "response");
      expect(response.resume().statusCode).toBe(200);
      const pid = Number(logged("hosts").at(-1));
      // It throws while the last host in the log is one that has ended.
      process.kill(pid, 0);
      return pid;
    });
    const tookOver = grows("hosts", 1);
    process.kill(host, "SIGKILL");
    await Promise.all([tookOver, manager.replaced(host)]);
    await grows("confirmed", 100);
    await Promise.all([grows("hosts", 1), manager.reload()]);
    await grows("confirmed", 100);
  }
  await manager.stop();
  expect(logged("errors")).toEqual([]);
  expect(logged("closed")).not.toEqual([]);

  const client = await closing(await Broker.start({ dataDir: `${folder}/data` })).connect();
  const kept = await bodiesIn(client, "kept");
  const queued = new Set(kept);
  expect(kept.length).toBe(queued.size);
  const doneOrWaiting = new Set([...logged("done"), ...(await bodiesIn(client, "work"))]);
  const lost = logged("confirmed").filter((key) => !queued.has(key) || !doneOrWaiting.has(key));
  expect(lost).toEqual([]);
});
