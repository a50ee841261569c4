import { generateKeyPair } from "headrace";
import { expect, test } from "vitest";
import { eventually, startBroker } from "../support/brokers";
import { expectError, range } from "../support/messages";
import { heardBy, startCluster, startServer, visit } from "../support/socket-io";

test("rooms, except and local choose who receives", async () => {
  const { io, servers, visitors } = await startCluster();
  const sockets = servers.map((server, at) => server.io.of("/").sockets.get(visitors[at].id)!);
  await sockets[1].join(["red", "blue"]);
  await sockets[2].join(["blue", 7 as never, "half \ud83d"]);

  io.to("red").emit("red");
  io.to(["red", "blue"]).emit("once");
  io.to("blue").except("red").emit("except");
  io.to(7 as never).emit("number");
  io.to(["nobody", "half \ud83d"]).emit("odd");
  io.to("nobody").emit("nobody");
  io.local.emit("local");
  sockets[0].broadcast.emit("others");
  expect((await heardBy(visitors, io)).map((events) => events.flat())).toEqual([
    ["local"],
    ["red", "once", "others"],
    ["once", "except", "number", "odd", "others"],
  ]);
});

test("a join or a leave takes effect before the emit that follows it at once", async () => {
  const { io, visitors } = await startCluster();
  for (const round of range(200)) {
    io.socketsJoin(`room ${round}`);
    io.to(`room ${round}`).emit("in", round);
    io.socketsLeave(`room ${round}`);
    io.to(`room ${round}`).emit("out", round);
  }
  const expected = range(200).map((round) => ["in", round]);
  expect(await heardBy(visitors, io)).toEqual([expected, expected, expected]);
});

test("a broadcast keeps its place among direct emits, and the values that it was given", async () => {
  const { io, visitors } = await startCluster();
  const state = { count: 1, bytes: Buffer.of(1) };
  io.emit("first", state);
  state.count = 2;
  io.of("/").sockets.get(visitors[0].id)!.emit("second");
  const first = ["first", { count: 1, bytes: Buffer.of(1) }];
  expect(await heardBy(visitors, io)).toEqual([[first, ["second"]], [first], [first]]);
});

test("a broadcast collects every client's acknowledgement", async () => {
  const { io, visitors } = await startCluster();
  const answers = [1, { bytes: Buffer.of(2) }, undefined];
  visitors.forEach(({ socket }, at) =>
    socket.on("ask", (ack) => (answers[at] === undefined ? ack() : ack(answers[at]))),
  );
  const all = await io.timeout(30_000).emitWithAck("ask");
  expect(all).toHaveLength(3);
  expect(all).toEqual(expect.arrayContaining(answers));
  expect(await io.local.timeout(30_000).emitWithAck("ask")).toEqual([1]);
  expect(await io.to("nobody").timeout(30_000).emitWithAck("ask")).toEqual([]);
  expect(await io.of("/").adapter.serverCount()).toBe(3);
});

test("a client that does not acknowledge makes the broadcast time out", async () => {
  const { io, visitors } = await startCluster();
  for (const { socket } of visitors.slice(0, 2)) socket.on("ask", (ack) => ack("yes"));
  await expect(io.timeout(2000).emitWithAck("ask")).rejects.toMatchObject({
    responses: ["yes", "yes"],
  });
});

test("fetchSockets gives remote sockets that can be used", async () => {
  const { io, servers, visitors } = await startCluster();
  const { id, socket } = visitors[2];
  const data = { since: new Date(5), avatar: Buffer.of(1), nothing: undefined };
  servers[2].io.of("/").sockets.get(id)!.data = data;
  const ids = (await io.fetchSockets()).map((each) => each.id);
  expect(ids.sort()).toEqual(visitors.map((each) => each.id).sort());
  expect(await io.local.fetchSockets()).toHaveLength(1);

  const [remote] = await io.in(id).fetchSockets();
  expect(remote).toMatchObject({ id, rooms: new Set([id]), handshake: { address: "127.0.0.1" } });
  expect(remote.data).toEqual(data);
  socket.on("ask", (ack) => ack("mine"));
  expect(await remote.timeout(30_000).emitWithAck("ask")).toBe("mine");
  remote.join("vip");
  expect(await io.in("vip").fetchSockets()).toMatchObject([{ id }]);
});

test("fetchSockets carries more sockets than fit in one message", async () => {
  const { io, servers } = await startCluster({}, { maxMessageBytes: 200_000 });
  servers[1].io.on("connection", (socket) => (socket.data = "x".repeat(1000)));
  await Promise.all(range(199).map(() => visit(servers[1].url)));
  expect(new Set((await io.fetchSockets()).map(({ id }) => id)).size).toBe(202);
});

test.each([
  ["is too large", "x".repeat(200_000), "maxMessageBytes"],
  ["cannot be encoded", 1n, "BigInt"],
])("an answer that %s fails its request, and is not left out", async (_, value, cause) => {
  const { io, servers, visitors } = await startCluster({}, { maxMessageBytes: 200_000 });
  // The first part of this server's sockets fails, and the second does not.
  servers[1].io.of("/").sockets.get(visitors[1].id)!.data = value;
  await Promise.all(range(100).map(() => visit(servers[1].url)));
  await expectError(io.fetchSockets(), "REMOTE_ERROR", cause);
  servers[1].io.on("ask", (ack) => ack(value));
  await expectError(io.serverSideEmitWithAck("ask"), "REMOTE_ERROR", cause);
  expect(servers[1].errors).toHaveLength(2);
});

test("disconnectSockets follows the emit before it", async () => {
  const { io, visitors } = await startCluster();
  io.emit("bye");
  io.except(visitors[1].id).disconnectSockets(true);
  const connected = () => visitors.map(({ socket }) => socket.connected);
  await eventually(() => expect(connected()).toEqual([false, true, false]));
  expect(visitors[2].heard).toEqual([["bye"]]);
});

test("serverSideEmit reaches the other servers in order, with or without answers", async () => {
  const { io, servers } = await startCluster();
  const heard = servers.map((server, at) => {
    const events: unknown[] = [];
    server.io.on("note", (value, ack) => (events.push(value), ack?.(at)));
    return events;
  });
  const answers = io.serverSideEmitWithAck("note", "first");
  io.serverSideEmit("note", Buffer.of(2));
  expect((await answers).sort()).toEqual([1, 2]);
  const both = ["first", Buffer.of(2)];
  await eventually(() => expect(heard).toEqual([[], both, both]));
});

test("serverSideEmit times out on a living server that does not answer", async () => {
  const { client, servers } = await startCluster();
  const { io } = await startServer(await client(), { requestsTimeout: 2000 });
  for (const server of servers.slice(1)) server.io.on("ask", (ack) => ack("yes"));
  await expect(io.serverSideEmitWithAck("ask")).rejects.toMatchObject({
    code: "TIMEOUT",
    message: "timeout reached: only 2 responses received out of 3",
    responses: ["yes", "yes"],
  });
});

test("servers with another key are another cluster", async () => {
  const { io, client, visitors } = await startCluster();
  const other = await startServer(await client(), { key: "other" });
  const stranger = await visit(other.url);
  io.emit("ours");
  await heardBy(visitors, io);
  expect(await other.io.serverSideEmitWithAck("ask")).toEqual([]);
  expect(await heardBy([stranger], other.io)).toEqual([[]]);
});

test("a key needs only the documented permissions", async () => {
  const [server, keys] = [generateKeyPair(), generateKeyPair()];
  const key = "k".repeat(128);
  const allowed = { send: [`${key}#*`, `${key}.*`], subscribe: [`${key}#*`] };
  const { client } = await startBroker("tcp", {
    security: { secretKey: server.secretKey, clients: [{ publicKey: keys.publicKey, ...allowed }] },
  });
  const security = { serverKey: server.publicKey, ...keys };
  const start = async () => startServer(await client({ security }), { key });
  const servers = [await start(), await start()];
  const { id } = await visit(servers[1].url);
  expect(await servers[0].io.fetchSockets()).toMatchObject([{ id }]);
  await Promise.all(servers.map(({ io }) => io.close()));
  expect(servers.flatMap(({ errors }) => errors)).toEqual([]);
});

test("two servers can share a client", async () => {
  const { servers } = await startCluster();
  const { io } = await startServer(servers[1].client);
  expect(await io.fetchSockets()).toHaveLength(3);
});
