import { expect, test } from "vitest";
import { eventually } from "../support/brokers";
import { range } from "../support/messages";
import { startTwo } from "../support/nats";
import { heardBy, startServer, visit } from "../support/socket-io";

test("servers on two clustered brokers work as on one", async () => {
  const { brokers, a, b } = await startTwo();
  const clients = [a, b, await brokers[1].client()];
  const servers = await Promise.all(clients.map((client) => startServer(client)));
  const visitors = await Promise.all(servers.map(({ url }) => visit(url)));
  const { io } = servers[0];

  for (const round of range(50)) {
    io.socketsJoin(`room ${round}`);
    io.to(`room ${round}`).emit("in", Buffer.of(round));
  }
  const expected = range(50).map((round) => ["in", Buffer.of(round)]);
  expect(await heardBy(visitors, io)).toEqual([expected, expected, expected]);

  visitors.forEach(({ socket }, at) => socket.on("ask", (ack) => ack(at)));
  servers.forEach((server, at) => server.io.on("ask", (ack) => ack(at)));
  expect((await io.timeout(30_000).emitWithAck("ask")).sort()).toEqual([0, 1, 2]);
  expect((await io.serverSideEmitWithAck("ask")).sort()).toEqual([1, 2]);
  expect(await io.fetchSockets()).toHaveLength(3);

  await servers[2].io.close();
  expect(await io.fetchSockets()).toHaveLength(2);
  io.disconnectSockets();
  await eventually(() => expect(visitors[1].socket.connected).toBe(false));
  expect(servers.flatMap(({ errors }) => errors)).toEqual([]);
});
