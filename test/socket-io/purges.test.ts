import { expect, test } from "vitest";
import { eventually } from "../support/brokers";
import { expectError, range } from "../support/messages";
import { heardBy, startCluster } from "../support/socket-io";

test.each([undefined, "socket.io#*"])(
  "emits and requests right after a purge of %s reach every server",
  async (match) => {
    const { servers, visitors } = await startCluster();
    for (const { io, client } of servers) {
      await client.purgeAll({ match });
      for (const number of range(3)) io.emit("count", number);
      expect(await io.fetchSockets()).toHaveLength(3);
      const counted = range(3).map((number) => ["count", number]);
      expect(await heardBy(visitors, io)).toEqual([counted, counted, counted]);
      expect(servers.flatMap(({ errors }) => errors)).toEqual([]);
    }
  },
);

test("every namespace rejoins, and one that has closed does not", async () => {
  const { servers, io } = await startCluster();
  const { client } = servers[0];
  for (const server of servers) {
    await Promise.all(["/kept", "/closed"].map((name) => server.io.of(name).adapter.init()));
    await server.io.of("/closed").adapter.close();
  }
  await client.purgeAll();
  expect(await io.of("/kept").adapter.serverCount()).toBe(3);
  expect(await client.groupMembers("socket.io#/closed")).toEqual([]);
});

test("an emit or a request that a purge may have cut off is reported", async () => {
  const { servers, io } = await startCluster();
  const { client, errors } = servers[0];
  const purged = client.purgeAll();
  io.emit("lost");
  await expectError(io.fetchSockets(), "OUTCOME_UNKNOWN", "purged");
  await purged;
  await eventually(() => expect(errors).toMatchObject([{ code: "OUTCOME_UNKNOWN" }]));
});

test("a server that closes right after a purge still sends its last emit", async () => {
  const { servers, visitors, io } = await startCluster();
  await servers[0].client.purgeAll();
  io.emit("bye");
  await io.close();
  await servers[0].client.close();
  await eventually(() => expect(visitors[1].heard).toEqual([["bye"]]));
});

test("a namespace that closes and opens again is not taken for a purge", async () => {
  const { servers, io } = await startCluster();
  for (const server of servers) server.io.on("ask", (ack) => ack("here"));
  const left = io.of("/").adapter.close();
  io.adapter(io.adapter()!);
  io.emit("news");
  expect(await io.serverSideEmitWithAck("ask")).toEqual(["here", "here"]);
  await left;
  expect(servers[0].errors).toEqual([]);
});
