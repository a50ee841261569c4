// NATS_BIN picks the server. Before 2.10.14, each replica decides alone what to store.
import { jetstreamManager } from "@nats-io/jetstream";
import type { Client } from "headrace";
import { expect, test } from "vitest";
import { replicasMayDisagree } from "#internal/cluster/jetstream/replicas";
import { eventually } from "../support/brokers";
import { collect, expectError, range, sendAll } from "../support/messages";
import { natsConfig, startBrokers, startNatsCluster, watchNats } from "../support/nats";
import { startProxy } from "../support/proxy";

const MONITORED = ["--http_port", "-1"];

type NatsNode = Awaited<ReturnType<typeof startNatsCluster>>[number];

/** This node's own copy of a cluster channel's stream. */
async function replicaOf(node: NatsNode, channel: string) {
  const report = await (await fetch(`${node.monitor()}/jsz?streams=1&config=1`)).json();
  const streams = report.account_details.flatMap((account) => account.stream_detail ?? []);
  return streams.find(({ config }) => config.description === channel).state;
}

/**
 * The consumer knows a message by its number, so it skips jobs if the replicas' numbers differ. A
 * message's time tells it from another, but only if nobody consumes it: a replica that hears of the
 * acknowledgement first records its own time.
 */
async function expectSameNumbers(nodes: NatsNode[], sender: Client, channel: string) {
  await sender.send(channel, "unconsumed", { wait: true });
  await eventually(async () => {
    const replicas = await Promise.all(nodes.map((node) => replicaOf(node, channel)));
    const ends = replicas.map(({ last_seq, last_ts }) => ({ last_seq, last_ts }));
    expect(ends).toEqual(ends.map(() => ends[0]));
  });
}

test.each([
  ["2.9.10", "test", true],
  ["2.10.2", "test", true],
  ["2.10.12", "test", true],
  ["2.10.14", "test", false],
  ["2.11.0-RC.1", "test", false],
  ["3.0.0", "test", false],
  ["2.9.10", undefined, false],
])("replicas of NATS %s in the cluster %s may disagree: %s", (version, cluster, expected) => {
  expect(replicasMayDisagree({ version, cluster })).toBe(expected);
});

test("replicas agree on a send that is retried after one of them has restarted", async () => {
  const nodes = await startNatsCluster(MONITORED);
  const cluster = { channels: ["jobs"], nats: { ignoreClusterUpdates: true } };
  const proxy = await startProxy(nodes[0].url);
  const [sending, working] = await startBrokers(
    [proxy.url.replace("tcp:", "nats:"), nodes[0].url],
    cluster,
  );
  for (const { broker } of [sending, working]) broker.on("warning", () => {});
  const [sender, worker] = await Promise.all([sending.client(), working.client()]);
  const handled = await collect(worker, "jobs");
  await sender.send("jobs", "first");
  const { streams } = await jetstreamManager(await watchNats(nodes[0].url));
  const stream = await streams.find("headrace.queue.*");
  const { leader } = (await streams.info(stream)).cluster;
  const follower = nodes[leader === "n1" ? 2 : 1];

  // The sender cannot read its confirmation, and cannot retry until the follower has forgotten the job.
  proxy.replaceOnce('{"stream"', "#########");
  const retried = sender.send("jobs", "retried");
  await eventually(() => expect(handled).toContain("retried"));
  proxy.sever();
  await eventually(async () =>
    expect(await replicaOf(follower, "jobs")).toMatchObject({ messages: 0, first_seq: 3 }),
  );
  await follower.kill("SIGTERM");
  await follower.start();
  proxy.mend();
  await retried;
  await worker.send("jobs", "last");
  await eventually(() => expect(handled).toContain("last"));
  await worker.close();
  await expectSameNumbers(nodes, sender, "jobs");
});

test("replicas agree on what three brokers send to a full channel, and it loses nothing", async () => {
  const nodes = await startNatsCluster(MONITORED);
  const limits = { "jobs.count": { capacity: 10 }, "jobs.bytes": { maxBytes: 3000 } };
  const options = {
    channels: Object.entries(limits).map(([match, limit]) => ({ match, ...limit })),
  };
  const started = await startBrokers(
    nodes.map(({ url }) => url),
    { channels: ["jobs.*"] },
    options,
  );
  const clients = await Promise.all(started.map(({ client }) => client()));
  for (const channel of Object.keys(limits)) {
    await sendAll(clients[0], channel, range(10));
    for (const client of clients)
      await expectError(client.send(channel, "x".repeat(1500)), "CHANNEL_FULL");
    const handled = new Set();
    const worker = await started[0].client();
    await worker.subscribe(channel, ({ body }) => void handled.add(body), { ack: true });
    await Promise.all(range(600, 10).map((n) => clients[n % 3].send(channel, n, { wait: true })));
    await eventually(() => expect(range(610).filter((n) => !handled.has(n))).toEqual([]));
    await worker.close();
    await expectSameNumbers(nodes, clients[0], channel);
  }

  // Earlier releases gave every stream limits.
  const watcher = await watchNats(nodes[0].url);
  const { streams } = await jetstreamManager(watcher);
  const [{ config }] = await streams.list("headrace.queue.*").next();
  const released = { max_msgs: 100_000, max_bytes: 64 * 1024 * 1024 };
  await streams.update(config.name, released);
  for (const { broker } of started) await broker.close();
  const [restarted] = await startBrokers([nodes[0].url], { channels: ["jobs.*"] }, options);
  await (await restarted.client()).send(config.description, "more");
  expect((await streams.info(config.name)).config).toMatchObject(
    replicasMayDisagree(watcher.info) ? { max_msgs: -1, max_bytes: -1 } : released,
  );
});

test("an account that requires a size keeps it, with a warning where that is a risk", async () => {
  const nodes = await startNatsCluster(
    natsConfig(`
      no_auth_user: other
      accounts {
        A { jetstream { max_bytes_required: true }, users: [{ user: u, password: p }] }
        B { jetstream: true, users: [{ user: other, password: p }] }
      }`),
  );
  const [{ broker, client }] = await startBrokers([nodes[0].url.replace("//", "//u:p@")], {
    channels: ["jobs"],
  });
  const warnings: string[] = [];
  broker.on("warning", ({ message }) => warnings.push(message));
  await sendAll(await client(), "jobs", range(3));
  const isRisk = replicasMayDisagree((await watchNats(nodes[0].url)).info);
  const warning = expect.stringMatching(/"jobs" can lose messages.*Upgrade NATS to 2\.10\.14/);
  expect(warnings).toEqual(isRisk ? [warning] : []);
});
