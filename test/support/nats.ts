import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { jetstreamManager } from "@nats-io/jetstream";
import { connect as connectToNats } from "@nats-io/transport-node";
import type { BrokerOptions, ClusterOptions } from "headrace";
import { expect, onTestFinished } from "vitest";
import { eventually, startBroker } from "./brokers";
import { freePorts } from "./ports";
import { run } from "./processes";

/**
 * One `nats-server` with JetStream, which can be killed and started again on its ports and data.
 * NATS_BIN names another program than the one on the path.
 */
async function startNode(port: number, args: string[]) {
  const folder = mkdtempSync(join(tmpdir(), "headrace-nats-"));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const env = { PATH: `${process.env.PATH}:/usr/sbin` };
  let server: ReturnType<typeof run>;
  const node = {
    url: `nats://127.0.0.1:${port}`,
    async start() {
      server = run(
        process.env.NATS_BIN ?? "nats-server",
        ["-a", "127.0.0.1", "-p", `${port}`, "-js", "-sd", folder, ...args],
        { env },
      );
      await eventually(() => expect(server.output.stderr).toContain("Server is ready"));
    },
    /** With `--http_port`. */
    monitor: () => `http://${/http monitor on (\S+)/.exec(server.output.stderr)[1]}`,
    freeze: () => server.freeze(),
    thaw: () => server.child.kill("SIGCONT"),
    /** SIGHUP reloads its configuration, and SIGUSR2 starts lame duck mode. */
    signal: (signal: NodeJS.Signals) => server.child.kill(signal),
    async kill(signal: NodeJS.Signals = "SIGKILL") {
      server.child.kill(signal);
      await server.exited;
    },
  };
  await node.start();
  return node;
}

/** The arguments that give a server this configuration. */
export function natsConfig(text: string) {
  const folder = mkdtempSync(join(tmpdir(), "headrace-config-"));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  writeFileSync(join(folder, "nats.conf"), text);
  return ["-c", join(folder, "nats.conf")];
}

export async function startNats(args: string[] = []) {
  return startNode((await freePorts(1))[0], args);
}

/** A client of NATS itself, to look at what the brokers put there. */
export async function watchNats(servers: string | string[]) {
  const connection = await connectToNats({ servers });
  onTestFinished(() => connection.close());
  return connection;
}

export async function startNatsCluster(args: string[] = []) {
  const ports = await freePorts(6);
  const routes = ports.slice(3).map((port) => `nats://127.0.0.1:${port}`);
  const nodes = await Promise.all(
    routes.map((route, index) =>
      startNode(ports[index], [
        "-n",
        `n${index}`,
        "--cluster_name",
        "test",
        "--cluster",
        route,
        "--routes",
        routes.join(),
        ...args,
      ]),
    ),
  );
  // It is ready once it can place a stream on all three.
  const manager = await jetstreamManager(await watchNats(nodes[0].url), {
    checkAPI: false,
    timeout: 1000,
  });
  await eventually(() => manager.streams.add({ name: "ready", num_replicas: 3 }), 60_000);
  return nodes;
}

/** A broker for each URL, once each knows of the others. */
export async function startBrokers(
  urls: string[],
  cluster: Partial<ClusterOptions> = {},
  options: BrokerOptions = {},
) {
  const brokers = [];
  for (const servers of urls) {
    brokers.push(await startBroker("tcp", { ...options, cluster: { servers, ...cluster } }));
  }
  for (const { broker } of brokers) {
    await eventually(async () =>
      expect((await broker.stats()).cluster.brokers).toBe(urls.length - 1),
    );
  }
  return brokers as Awaited<ReturnType<typeof startBroker>>[];
}

/** Three brokers, each on its own node of a NATS cluster, and a client of each. */
export async function startThree(cluster?: Partial<ClusterOptions>, options?: BrokerOptions) {
  const nodes = await startNatsCluster();
  const brokers = await startBrokers(
    nodes.map(({ url }) => url),
    cluster,
    options,
  );
  const [a, b, c] = await Promise.all(brokers.map(({ client }) => client()));
  return { nodes, brokers, a, b, c };
}

/** Two brokers on one NATS server, and a client of each. */
export async function startTwo(
  cluster?: Partial<ClusterOptions>,
  options?: BrokerOptions,
  natsArgs?: string[],
) {
  const nats = await startNats(natsArgs);
  const brokers = await startBrokers([nats.url, nats.url], cluster, options);
  const [a, b] = await Promise.all(brokers.map(({ client }) => client()));
  return { nats, brokers, a, b };
}
