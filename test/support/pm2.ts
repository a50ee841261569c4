import { execFile } from "node:child_process";
import { existsSync } from "node:fs";
import { createRequire } from "node:module";
import { promisify } from "node:util";
import { expect } from "vitest";
import { eventually } from "./brokers";
import { IS_WINDOWS } from "./platform";

const PM2 = createRequire(import.meta.url).resolve("pm2/bin/pm2");

/** A PM2 of its own, whose home is in `folder`. Call `kill` when the test ends. */
export function privatePm2(folder: string, workerEnv: NodeJS.ProcessEnv) {
  // On Windows every PM2 has this one pipe, whatever its PM2_HOME.
  if (IS_WINDOWS && existsSync(String.raw`\\.\pipe\rpc.sock`))
    throw new Error("PM2 is running, and this test would stop it.");
  const env = {
    ...workerEnv,
    PM2_HOME: `${folder}/pm2`,
    // These keep PM2 from asking its makers' servers for a newer version, and from starting its agent.
    PM2_DISCRETE_MODE: "true",
    PM2_DISABLE_VERSION_CHECK: "true",
    PM2_NO_INTERACTION: "true",
  };
  const pm2 = (...args: string[]) => promisify(execFile)(process.execPath, [PM2, ...args], { env });

  async function expectAllOnline(killed: number[]) {
    const { stdout } = await pm2("jlist");
    const workers = JSON.parse(stdout) as { pid: number; pm2_env: { status: string } }[];
    const late = workers.filter(
      ({ pid, pm2_env }) => killed.includes(pid) || pm2_env.status !== "online",
    );
    expect(late.map(({ pid }) => pid)).toEqual([]);
  }

  return {
    // On a busy machine, a worker may need longer to start and to close than PM2 gives by default.
    start: (script: string, instances: number, killTimeoutMs = 30_000) =>
      pm2(
        ...["start", script, "--instances", `${instances}`, "--wait-ready"],
        ...["--listen-timeout", "30000", "--kill-timeout", `${killTimeoutMs}`],
        ...(IS_WINDOWS ? ["--shutdown-with-message"] : []),
      ),
    // PM2 does not reload a worker that is still launching, but stops it and starts it. If that worker
    // ends before it is ready, PM2 takes it for a crash and starts it too, and the reload fails.
    replaced: (...killed: number[]) => eventually(() => expectAllOnline(killed)),
    reload: () => pm2("reload", "all"),
    stop: () => pm2("delete", "all"),
    kill: async () => void (await pm2("kill")),
  };
}
