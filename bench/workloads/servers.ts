import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { type AddressInfo, createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { type BrokerOptions, generateKeyPair } from "headrace";
import type { Address } from "../drivers/driver";
import type { BrokerProcess } from "../processes/broker";
import { programOf } from "../harness/peers";
import type { Scope } from "../harness/scope";
import type { Transport } from "../harness/transport";

export interface Server extends Address {
  pid: number;
}

export async function freePort(): Promise<number> {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address() as AddressInfo;
  await once(server.close(), "close");
  return port;
}

// A run that is interrupted would leave gigabytes behind.
const scratchFolders = new Set<string>();
process.on("exit", () => scratchFolders.forEach(removeScratchFolder));

function removeScratchFolder(folder: string): void {
  scratchFolders.delete(folder);
  rmSync(folder, { recursive: true, force: true, maxRetries: 3 });
}

export function scratchFolder(scope: Scope): string {
  const folder = mkdtempSync(join(tmpdir(), "headrace-bench-"));
  scratchFolders.add(folder);
  scope.defer(() => removeScratchFolder(folder));
  return folder;
}

const socketPath = (scope: Scope): string => join(scratchFolder(scope), "socket");

/** Makes the files of a self-signed certificate for 127.0.0.1. */
async function makeCertificate(
  scope: Scope,
): Promise<{ cert: string; key: string; tls: Address["tls"] }> {
  const folder = scratchFolder(scope);
  const [cert, key] = [join(folder, "cert.pem"), join(folder, "key.pem")];
  const args = ["req", "-x509", "-newkey", "rsa:2048", "-nodes", "-out", cert, "-keyout", key];
  args.push("-subj", "/CN=localhost", "-addext", "subjectAltName=IP:127.0.0.1,DNS:localhost");
  const [code] = (await once(await scope.spawn("openssl", args, { stdio: "ignore" }), "exit")) as [
    number,
  ];
  if (code !== 0) throw new Error(`openssl ${args.join(" ")} exited with ${code}`);
  return { cert, key, tls: { ca: readFileSync(cert, "utf8") } };
}

export async function startHeadrace(
  scope: Scope,
  options: BrokerOptions = {},
  transport: Transport = "TCP",
  env?: NodeJS.ProcessEnv,
): Promise<Server & { startMs: number }> {
  const { pid, call } = await scope.fork<BrokerProcess>("broker.js", env);
  const listen = transport === "Unix" ? `ipc://${socketPath(scope)}` : "tcp://127.0.0.1:0";
  if (transport !== "encrypted") return { pid, ...(await call.start({ listen, ...options })) };
  const [server, client] = [generateKeyPair(), generateKeyPair()];
  const security = { secretKey: server.secretKey, clients: [client.publicKey] };
  const started = await call.start({ listen, security, ...options });
  return { pid, ...started, security: { serverKey: server.publicKey, ...client } };
}

/**
 * It cannot listen on a Unix socket. By default it would cut off a subscriber that is 64 MiB behind,
 * which is less than a group's window.
 */
export async function startNats(
  scope: Scope,
  transport: Transport = "TCP",
  storeFolder = scratchFolder(scope),
): Promise<Server> {
  const config = join(scratchFolder(scope), "nats.conf");
  writeFileSync(config, "max_pending: 1GB\n");
  const args = ["-c", config, "-a", "127.0.0.1", "-p", "-1", "-js", "-sd", storeFolder];
  const files = transport === "encrypted" ? await makeCertificate(scope) : undefined;
  if (files) args.push("--tls", "--tlscert", files.cert, "--tlskey", files.key);
  const ready = /client connections on (\S+)[^]*Server is ready/;
  const [pid, url] = await scope.start(programOf("nats-server"), args, ready);
  return { pid, url, tls: files?.tls };
}

/** The arguments that make Redis listen, and the address that they give it. */
async function redisListener(scope: Scope, transport: Transport): Promise<[string[], Address]> {
  if (transport === "Unix") {
    const path = socketPath(scope);
    return [["--port", "0", "--unixsocket", path], { url: path }];
  }
  const port = `${await freePort()}`;
  if (transport === "TCP") return [["--port", port], { url: `redis://127.0.0.1:${port}` }];
  const { cert, key, tls } = await makeCertificate(scope);
  const args = ["--port", "0", "--tls-port", port, "--tls-auth-clients", "no"];
  args.push("--tls-cert-file", cert, "--tls-key-file", key);
  return [args, { url: `redis://127.0.0.1:${port}`, tls }];
}

/**
 * It never cuts off a busy subscriber. With a folder, it syncs every write before it answers, and
 * is spared the rewriting of its log.
 */
export async function startRedis(
  scope: Scope,
  folder?: string,
  transport: Transport = "TCP",
): Promise<Server> {
  const [args, address] = await redisListener(scope, transport);
  args.push("--bind", "127.0.0.1", "--save", "");
  if (folder) {
    args.push("--dir", folder, "--appendonly", "yes", "--appendfsync", "always");
    args.push("--auto-aof-rewrite-percentage", "0");
  }
  args.push("--client-output-buffer-limit", "pubsub 0 0 0");
  const [pid] = await scope.start(programOf("redis-server"), args, /ready to accept/i);
  return { pid, ...address };
}

export async function startRelay(scope: Scope): Promise<Server> {
  const [pid, url] = await scope.start(join(__dirname, "../../bench-relay"), [], /(tcp:\S+)\n/);
  return { pid, url };
}
