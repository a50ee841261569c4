import { jetstreamManager } from "@nats-io/jetstream";
import { tokenAuthenticator } from "@nats-io/transport-node";
import { expect, test } from "vitest";
import { eventually } from "../support/brokers";
import { range, reader, statsReach } from "../support/messages";
import { startBrokers, startNats, watchNats } from "../support/nats";
import { runNode } from "../support/processes";

const channels = ["jobs"];

test("a frozen NATS is noticed behind a full socket, and the process ends on close", async () => {
  const nats = await startNats();
  const script = `
    import { once } from "node:events";
    import { Broker } from "headrace";
    const broker = await Broker.start({ cluster: { servers: process.argv[1] } });
    const client = await broker.connect();
    const other = await Broker.start({ cluster: { servers: process.argv[1] } });
    await (await other.connect()).subscribeGroup("*", () => {});
    console.log("joined");
    await once(process.stdin.resume(), "end");
    const sends = Array.from({ length: 24 }, (_, n) => client.groupSend("g" + n, Buffer.alloc(1e6)));
    await Promise.all(sends);
    console.log("healthy:", (await broker.health()).healthy);
    // By then the NATS client is on a new socket, which awaits a greeting.
    await new Promise((resolve) => setTimeout(resolve, 500));
    await Promise.all([broker.close(), other.close()]);`;
  const host = runNode(["--input-type=module", "-e", script, nats.url]);
  await host.printed(/joined/);
  await nats.freeze();
  host.child.stdin.end();
  await host.printed(/healthy: false/);
  await eventually(() => expect(host.child.exitCode).toBe(0));
});

test("a process that cannot join a frozen NATS ends", async () => {
  const nats = await startNats();
  await nats.freeze();
  const script = `
    const cluster = { servers: process.argv[1], nats: { timeout: 200 } };
    require("headrace").Broker.start({ cluster }).catch((error) => console.log(error.code));`;
  const host = runNode(["-e", script, nats.url]);
  await host.printed(/UNREACHABLE/);
  await eventually(() => expect(host.child.exitCode).toBe(0));
});

test("what is consumed or confirmed while NATS is away is settled or stored when it is back", async () => {
  const nats = await startNats();
  const [{ broker, client }] = await startBrokers([nats.url], { channels });
  broker.on("warning", () => {});
  const a = await client();
  await a.groupAdd("orders", "jobs");
  await a.send("jobs", "before");
  // Without a fixed prefetch, a reader that waits gives its messages back, and they lose their order.
  const next = reader(await a.subscribe("jobs", { ack: true, prefetch: 4 }));
  const held = await next();

  await nats.kill();
  await statsReach(broker, { cluster: { connected: false } });
  held.ack();
  for (const body of range(3)) await a.groupSend("orders", body);
  await statsReach(broker, { cluster: { consumed: 1 } });
  await nats.start();

  await statsReach(broker, { dropped: 0, cluster: { stored: 4 } });
  const { streams } = await jetstreamManager(await watchNats(nats.url));
  const stream = await streams.find("headrace.queue.*");
  await eventually(async () => expect((await streams.info(stream)).state.messages).toBe(3));
  for (const body of range(3)) expect((await next()).body).toBe(body);
});

test("attempts still count after NATS has lost its streams", async () => {
  const nats = await startNats();
  const rules = [{ match: "jobs", maxDeliveries: 3, deadLetter: "failed" }];
  const [{ client }] = await startBrokers([nats.url], { channels }, { channels: rules });
  const a = await client();
  await a.send("jobs", "lost");
  const { streams } = await jetstreamManager(await watchNats(nats.url));
  for (const name of await streams.names().next()) await streams.delete(name);

  await a.send("jobs", "poison");
  const next = reader(await a.subscribe("jobs", { ack: true }));
  for (const attempt of [1, 2, 3]) {
    const message = await next();
    expect(message.deliveries).toBe(attempt);
    message.nack();
  }
  expect((await a.receive("failed")).body).toBe("poison");
});

test("an authenticator that throws during a reconnect is asked again", async () => {
  const nats = await startNats(["--auth", "s3cret"]);
  let calls = 0;
  const authenticator = tokenAuthenticator(() => {
    if (++calls === 2) throw new Error("The vault is away.");
    return "s3cret";
  });
  const [{ broker }] = await startBrokers([nats.url], { nats: { authenticator } });
  broker.on("warning", () => {});
  await nats.kill();
  await nats.start();
  await statsReach(broker, { cluster: { connected: true, disconnects: 1 } });
  expect(calls).toBe(3);
});
