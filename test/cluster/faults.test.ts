import { jetstreamManager } from "@nats-io/jetstream";
import { connect } from "headrace";
import { expect, test } from "vitest";
import { closing, eventually } from "../support/brokers";
import { collect, expectError, range, statsReach } from "../support/messages";
import { startNatsCluster, startTwo, watchNats } from "../support/nats";
import { serve } from "../support/processes";

test("no confirmed job is lost when a NATS node and then a broker are killed under load", async () => {
  const nodes = await startNatsCluster();
  const urls = nodes.map(({ url }) => url);
  const brokers = await Promise.all(
    urls.map((url) => serve(undefined, ["--cluster-servers", url, "--cluster-channels", "jobs"])),
  );
  const clients = await Promise.all(brokers.map(async ({ url }) => closing(await connect(url))));
  const done = new Set();
  for (const client of clients) {
    client.on("warning", () => {});
    // A dead broker's worker finishes nothing, so its jobs must go to the others.
    const work = async ({ body }) => {
      await new Promise((resolve) => setTimeout(resolve, 5));
      if (client.connected) done.add(body);
    };
    await client.subscribe("jobs", work, { ack: true, concurrency: 50 });
  }

  const confirmed = [];
  let next = 0;
  let stop = false;
  const produce = async (client) => {
    while (!stop && next < 200_000 && client.connected) {
      const sends = range(50).map(async () => {
        const job = next++;
        await client.send("jobs", job, { ttlMs: Infinity });
        confirmed.push(job);
      });
      await Promise.allSettled(sends);
      await new Promise((resolve) => setTimeout(resolve, 20));
    }
  };
  const producers = Promise.all(clients.map(produce));
  const confirmMore = (count = confirmed.length + 1500) =>
    eventually(() => expect(confirmed.length).toBeGreaterThan(count), 60_000);

  await confirmMore();
  const manager = await jetstreamManager(await watchNats(urls));
  const { cluster, config } = await manager.streams.info(
    await manager.streams.find("headrace.queue.*"),
  );
  expect(config.num_replicas).toBe(3);
  await nodes[Number(cluster.leader.slice(1))].kill();
  await confirmMore();
  brokers[1].child.kill("SIGKILL");
  await confirmMore();
  stop = true;
  await producers;
  await eventually(() => expect(confirmed.filter((job) => !done.has(job))).toEqual([]), 60_000);
}, 180_000);

test.each(["killed", "frozen"])(
  "while NATS is %s local traffic goes on, and it recovers unaided",
  async (how) => {
    const { nats, brokers, a, b } = await startTwo({ channels: ["jobs"] });
    const [near, far] = [a.newChannel(), b.newChannel()];
    const [nearBodies, farBodies] = [await collect(a, near), await collect(b, far)];
    await Promise.all([
      a.groupAdd("room", near),
      b.groupAdd("room", far),
      b.respond("ping", () => "pong"),
    ]);
    const jobs = await collect(b, "jobs");
    const connected = (connected: boolean) =>
      Promise.all(brokers.map(({ broker }) => statsReach(broker, { cluster: { connected } })));

    const { broker } = brokers[0];
    const warned = new Set();
    broker.on("warning", ({ kind }) => warned.add(kind));

    if (how === "killed") await nats.kill();
    else await nats.freeze();
    await a.groupSend("room", "unnoticed");
    expect((await brokers[0].client()).connected).toBe(true);
    await connected(false);
    await a.groupSend("room", "away");
    await a.groupAdd("made meanwhile", near);
    await a.send("local", 1);
    expect((await a.receive("local")).body).toBe(1);
    await expectError(a.send(far, 1), "UNREACHABLE", "NATS");
    await expectError(a.request("ping", null), "UNREACHABLE", "NATS");
    await expectError(a.groupMembers("room"), "UNREACHABLE", "NATS");
    await expectError(a.send("jobs", "refused"), "UNREACHABLE", "NATS");
    await statsReach(broker, { uncrossed: 2 });
    expect(await broker.health()).toEqual({
      healthy: false,
      reasons: [expect.stringContaining("NATS")],
    });
    expect(await broker.metrics()).toMatch(/^headrace_cluster_connected 0$/m);
    expect(await broker.metrics()).toMatch(/^headrace_messages_uncrossed_total 2$/m);
    await eventually(() =>
      expect([...warned]).toEqual(expect.arrayContaining(["cluster.away", "uncrossed"])),
    );

    if (how === "killed") await nats.start();
    else nats.thaw();
    await connected(true);
    expect((await broker.health()).healthy).toBe(true);
    await eventually(async () => expect((await a.groupMembers("room")).length).toBe(2));
    await a.groupSend("room", "back");
    await b.groupSend("made meanwhile", "from afar");
    await a.send("jobs", "stored");
    expect(await a.request("ping", null)).toBe("pong");
    await eventually(() => {
      expect(nearBodies).toEqual(["unnoticed", "away", "back", "from afar"]);
      expect(farBodies.at(-1)).toBe("back");
      expect(jobs).toEqual(["stored"]);
    });
  },
);
