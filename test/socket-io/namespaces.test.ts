import { createAdapter } from "headrace/socket.io";
import { expect, test } from "vitest";
import { eventually } from "../support/brokers";
import { fixturePath } from "../support/faults";
import { range, statsReach } from "../support/messages";
import { runNode } from "../support/processes";
import { heardBy, startCluster, visit } from "../support/socket-io";

test("namespaces are kept apart and in order, whatever their names", async () => {
  const { io, servers } = await startCluster();
  const long = `/${"é".repeat(300)}`;
  const names = ["/a", "/a*", "/*", "/a!b", "/a\n", "/\ud83d", "/\ud83e", `${long}1`, `${long}2`];
  const heard: string[][] = [];
  for (const name of names) {
    const namespace = servers[1].io.of(name);
    namespace.on("note", (from) => heard.push([name, from]));
    await namespace.adapter.init();
  }
  const order = [...names, ...names];
  for (const name of order) io.of(name).serverSideEmit("note", name);
  await eventually(() => expect(heard).toEqual(order.map((name) => [name, name])));

  // The third server has no such namespace, and is not waited for.
  const visitor = await visit(servers[1].url, "/a*");
  expect(await io.of("/a*").fetchSockets()).toMatchObject([{ id: visitor.id }]);
  io.emit("main");
  io.of("/a").emit("other");
  expect(await heardBy([visitor], io.of("/a*"))).toEqual([[]]);
});

test("dynamic namespaces come and go, and leave nothing behind", async () => {
  const { broker, servers } = await startCluster({ cleanupEmptyChildNamespaces: true });
  for (const { io } of servers) {
    io.of(/^\/team/).on("connection", (socket) =>
      // By now the namespace has closed, if this was its last socket here.
      socket.on("disconnect", async () => {
        socket.nsp.emit("left", (await socket.nsp.fetchSockets()).length);
      }),
    );
  }
  for (const name of ["/team-1", "/team-2", "/team-1"]) {
    const [leaver, stayer] = await Promise.all(range(2).map((at) => visit(servers[at].url, name)));
    await statsReach(broker, { groups: 2, memberships: 5 });
    leaver.socket.close();
    await eventually(() => expect(stayer.heard).toEqual([["left", 1]]));
    stayer.socket.close();
    await statsReach(broker, { groups: 1, memberships: 3, subscriptions: 3, channels: 3 });
  }
  expect(servers.flatMap(({ errors }) => errors)).toEqual([]);
});

test("a server that lacks the namespace when a question arrives is not waited for", async () => {
  const { io, servers } = await startCluster();
  // The broker lists it throughout, as when a dynamic namespace closes and soon opens again.
  const { client } = servers[1];
  for (const inbox of await client.groupMembers("socket.io#/")) {
    await client.groupAdd("socket.io#/brief", inbox);
  }
  const brief = io.of("/brief");
  expect(await brief.fetchSockets()).toEqual([]);
  expect(await brief.serverSideEmitWithAck("ask")).toEqual([]);
  expect(await brief.timeout(30_000).emitWithAck("ask")).toEqual([]);
});

test("io.close() leaves nothing at the broker or on the client, which stays usable", async () => {
  const { broker, servers } = await startCluster();
  for (const { io } of servers) range(20).forEach((number) => io.of(`/${number}`).emit("hello"));
  const pending = servers[0].io.fetchSockets();
  await Promise.all([pending, ...servers.map(({ io }) => io.close())]);
  await statsReach(broker, { groups: 0, memberships: 0, subscriptions: 0, channels: 0, queued: 0 });
  for (const { client, errors } of servers) {
    expect((client as unknown as NodeJS.EventEmitter).eventNames()).toEqual([]);
    await client.close();
    expect(errors).toEqual([]);
  }
});

test("a closed server's process ends by itself", async () => {
  const { io, url, visitors } = await startCluster();
  for (const { socket } of visitors) socket.on("last words", (ack) => ack());
  const server = runNode([fixturePath("socket-io-server"), url]);
  await server.printed(/http/);
  io.serverSideEmit("stop");
  expect(await server.exited).toMatchObject({ code: 0, stderr: "" });
});

test("an adapter that has been replaced steps aside", async () => {
  const { io, servers, broker } = await startCluster();
  await servers[1].io.adapter(createAdapter(servers[1].client)).of("/").adapter.init();
  servers.forEach((server, at) => server.io.on("ask", (ack) => ack(at)));
  expect((await io.serverSideEmitWithAck("ask")).sort()).toEqual([1, 2]);
  await statsReach(broker, { memberships: 3, subscriptions: 3 });
});
