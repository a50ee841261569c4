import { once } from "node:events";
import { readdirSync, readFileSync } from "node:fs";
import { get } from "node:http";
import { dirname } from "node:path";
import { Broker } from "headrace";
import { expect, onTestFinished, test } from "vitest";
import { closing, eventually } from "../support/brokers";
import { bodiesIn } from "../support/durability";
import { fixturePath, socketPath } from "../support/faults";
import { privatePm2 } from "../support/pm2";
import { freePorts } from "../support/ports";
import { runNode } from "../support/processes";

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

async function startPm2(env: NodeJS.ProcessEnv): Promise<Manager> {
  const pm2 = privatePm2(env.SHARED_FOLDER!, env);
  onTestFinished(pm2.kill);
  await pm2.start(fixturePath("sharing-worker"), 2);
  return pm2;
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
