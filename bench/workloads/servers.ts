import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { type AddressInfo, createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import type { BrokerOptions } from "headrace";
import type { BrokerProcess } from "../processes/broker";
import type { Scope } from "../harness/scope";

export interface Server {
  pid: number;
  url: string;
}

async function freePort(): Promise<number> {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address() as AddressInfo;
  await once(server.close(), "close");
  return port;
}

export function scratchFolder(scope: Scope): string {
  const folder = mkdtempSync(join(tmpdir(), "headrace-bench-"));
  scope.defer(() => rmSync(folder, { recursive: true }));
  return folder;
}

export async function startHeadrace(
  scope: Scope,
  options: BrokerOptions = {},
): Promise<Server & { startMs: number }> {
  const { pid, call } = await scope.fork<BrokerProcess>("broker.js");
  return { pid, ...(await call.start(options)) };
}

export async function startNats(scope: Scope): Promise<Server> {
  const args = ["-a", "127.0.0.1", "-p", "-1", "-js", "-sd", scratchFolder(scope)];
  const ready = /client connections on (\S+)[^]*Server is ready/;
  const [pid, url] = await scope.start("nats-server", args, ready);
  return { pid, url };
}

/**
 * It never cuts off a busy subscriber. With a folder, it syncs every write before it answers, and
 * is spared the rewriting of its log.
 */
export async function startRedis(scope: Scope, folder?: string): Promise<Server> {
  const port = await freePort();
  const args = ["--bind", "127.0.0.1", "--port", `${port}`, "--save", ""];
  if (folder) {
    args.push("--dir", folder, "--appendonly", "yes", "--appendfsync", "always");
    args.push("--auto-aof-rewrite-percentage", "0");
  }
  args.push("--client-output-buffer-limit", "pubsub 0 0 0");
  const [pid] = await scope.start("redis-server", args, /Ready to accept/);
  return { pid, url: `redis://127.0.0.1:${port}` };
}

export async function startRelay(scope: Scope): Promise<Server> {
  const [pid, url] = await scope.start(join(__dirname, "../../bench-relay"), [], /(tcp:\S+)\n/);
  return { pid, url };
}
