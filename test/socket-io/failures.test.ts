import { once } from "node:events";
import { connect } from "headrace";
import { expect, test } from "vitest";
import { closing, eventually, startBroker } from "../support/brokers";
import { fixturePath, startBehindProxy } from "../support/faults";
import { expectError, range, statsReach } from "../support/messages";
import { runNode, serve } from "../support/processes";
import { heardBy, startServer, visit } from "../support/socket-io";

/** Longer than a test may take, so that only noticing the death can pass. */
const NEVER_MS = 600_000;

async function startWithVictim() {
  const { url, client } = await startBroker("tcp", { graceMs: 200 });
  const start = async () => startServer(await client(), { requestsTimeout: NEVER_MS });
  const servers = [await start(), await start()];
  const victim = runNode([fixturePath("socket-io-server"), url]);
  const [, victimUrl] = await victim.printed(/(http\S+)\n/);
  const visitors = await Promise.all(servers.map((server) => visit(server.url)));
  for (const { socket } of visitors) socket.on("ask", (ack) => ack("client"));
  servers[1].io.on("ask", (ack) => ack("server"));
  const doomed = await visit(victimUrl);
  expect(await servers[0].io.fetchSockets()).toHaveLength(3);
  return { io: servers[0].io, victim, doomed };
}

test.each(["before", "during"])("requests survive a server killed %s them", async (when) => {
  const { io, victim } = await startWithVictim();
  io.serverSideEmit("freeze");
  await victim.printed(/frozen/);
  const kill = () => (victim.child.kill("SIGKILL"), victim.exited);
  if (when === "before") await kill();
  const outcomes = Promise.all([
    io.fetchSockets().then(({ length }) => length),
    io.timeout(NEVER_MS).emitWithAck("ask"),
    io.serverSideEmitWithAck("ask"),
  ]);
  if (when === "during") {
    expect(await io.of("/").adapter.serverCount()).toBe(3);
    await kill();
  }
  expect(await outcomes).toEqual([2, ["client", "client"], ["server"]]);
  expect(await io.of("/").adapter.serverCount()).toBe(2);
});

test("a server that dies owing its clients' acknowledgements is no success", async () => {
  const { io, victim, doomed } = await startWithVictim();
  const outcome = io.timeout(3000).emitWithAck("ask");
  await eventually(() => expect(doomed.heard).toEqual([["ask"]]));
  // Its count of clients is ahead of this answer.
  await io.fetchSockets();
  victim.child.kill("SIGKILL");
  await expect(outcome).rejects.toMatchObject({ responses: ["client", "client"] });
});

test("a server that returns within the grace period misses nothing, and is waited for", async () => {
  const { far, near, proxy } = await startBehindProxy({ graceMs: 60_000 });
  const [{ io }, other] = [await startServer(near), await startServer(far)];
  const visitor = await visit(other.url);
  proxy.sever();
  await eventually(() => expect(far.connected).toBe(false));
  io.emit("meanwhile");
  const sockets = io.fetchSockets();
  await near.stats();
  proxy.mend();
  expect(await sockets).toMatchObject([{ id: visitor.id }]);
  expect(await heardBy([visitor], io)).toEqual([[["meanwhile"]]]);
});

test("through an outage local emits go on, and afterwards the cluster forms again", async () => {
  const broker = await serve();
  const start = async () => startServer(closing(await connect(broker.url, { timeoutMs: 1500 })));
  const servers = await Promise.all(range(3).map(start));
  const visitors = await Promise.all(servers.map(({ url }) => visit(url)));
  const { io, errors } = servers[0];
  await io.of("/closed").adapter.init();
  broker.child.kill("SIGKILL");
  await eventually(() => expect(servers.some(({ client }) => client.connected)).toBe(false));

  for (const server of servers) server.io.of("/opened");
  await io.of("/closed").adapter.close();
  io.socketsJoin("room");
  io.to("room").emit("local");
  io.serverSideEmit("note");
  expect(await heardBy([visitors[0]], io)).toEqual([[["local"]]]);
  expect(await io.local.fetchSockets()).toHaveLength(1);
  visitors[0].socket.on("ask", (ack) => ack("here"));
  await Promise.all([
    expectError(io.fetchSockets(), "TIMEOUT"),
    expectError(io.serverSideEmitWithAck("ask"), "TIMEOUT"),
    expect(io.timeout(2000).emitWithAck("ask")).rejects.toMatchObject({ responses: ["here"] }),
  ]);
  expect(errors).toContainEqual(expect.objectContaining({ code: "TIMEOUT" }));

  await serve(broker.url);
  await statsReach(servers[0].client, { groups: 2, memberships: 6 });
  expect(await io.of("/opened").adapter.serverCount()).toBe(3);
  expect(await heardBy(visitors, io)).toEqual([[["ask"]], [], []]);
  expect(await io.fetchSockets()).toHaveLength(3);
});

test("a request whose link ends fails, rather than pass for complete", async () => {
  const { far, near, proxy, broker } = await startBehindProxy({ graceMs: 50 });
  const [{ io }, other] = [await startServer(far), await startServer(near)];
  const outcome = expectError(io.serverSideEmitWithAck("ask"), "OUTCOME_UNKNOWN");
  await once(other.io.of("/") as never, "ask");
  proxy.sever();
  await statsReach(broker, { clients: 1 });
  proxy.mend();
  await outcome;
});

test("a full outbox is reported, and holds up neither local emits nor io.close()", async () => {
  const { far, proxy } = await startBehindProxy({ maxMessageBytes: 4096, maxOutboxBytes: 65_536 });
  const { io, url, errors } = await startServer(far);
  const visitor = await visit(url);
  proxy.sever();
  for (const number of range(100)) io.emit("bulk", number, "x".repeat(2000));
  expect((await heardBy([visitor], io))[0]).toHaveLength(100);
  expect(errors[0]).toMatchObject({ code: "OUTBOX_FULL" });
  await io.close();
});

test("with a closed client the server works alone, and warns by default", async () => {
  const client = await (await startBroker()).client();
  const { io, url } = await startServer(client, { onError: undefined });
  const visitor = await visit(url);
  await client.close();
  const warned = once(process, "warning");
  io.of("/late").emit("hello");
  io.emit("alone");
  await expectError(io.fetchSockets(), "CLOSED");
  await expectError(io.serverSideEmitWithAck("ask"), "CLOSED");
  await expect(io.timeout(1).emitWithAck("ask")).rejects.toThrow("timed out");
  expect(await heardBy([visitor], io)).toEqual([[["alone"], ["ask"]]]);
  expect((await warned)[0].message).toMatch("Socket.IO adapter: The client is closed");
});

test("an onError that rejects becomes a warning", async () => {
  const client = await (await startBroker()).client();
  const { io } = await startServer(client, { onError: () => Promise.reject(new Error("mine")) });
  io.serverSideEmit("value", 1n);
  expect((await once(process, "warning"))[0].message).toMatch("mine");
});
