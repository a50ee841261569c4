import { spawnSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { availableParallelism, cpus, release, type } from "node:os";
import { relative } from "node:path";
import { addonPath } from "#internal/broker/addon-file";
import { programOf } from "./peers";
import { PYTHON } from "./scope";

function programVersion(command: string, args = ["--version"]): string {
  const { stdout } = spawnSync(command, args, { encoding: "utf8" });
  return /\d+\.\d+\.\d+/.exec(stdout ?? "")?.[0] ?? "not installed";
}

function packageVersion(name: string): string {
  const manifest = readFileSync(`node_modules/${name}/package.json`, "utf8");
  return (JSON.parse(manifest) as { version: string }).version;
}

export function describeMachine(): { hardware: string; versions: Record<string, string> } {
  const clients = ["ioredis", "@nats-io/transport-node", "zeromq", "bullmq"];
  return {
    hardware: `${availableParallelism()} cores of ${cpus()[0]?.model}, ${type()} ${parseFloat(release())}`,
    versions: {
      node: process.versions.node,
      "redis-server": programVersion(programOf("redis-server")),
      "nats-server": programVersion(programOf("nats-server")),
      ...Object.fromEntries(clients.map((name) => [name, packageVersion(name)])),
      python: programVersion(PYTHON),
      channels_redis: programVersion(PYTHON, [
        "-c",
        "from channels_redis import __version__; print(__version__)",
      ]),
      addon: relative(".", addonPath()),
    },
  };
}
