import { setImmediate, setTimeout as sleep } from "node:timers/promises";
import type { Client } from "headrace";
import { expect, test } from "vitest";
import { eventually } from "../support/brokers";
import { expectError, gate, range } from "../support/messages";
import { startTwo } from "../support/nats";
import { heardBy, startCluster, startServer, visit } from "../support/socket-io";

/** Makes each of the servers wait for something before it rejoins a group. */
function delayRejoins(servers: { client: Client }[], wait: () => Promise<unknown>) {
  for (const { client } of servers) {
    const groupAdd = client.groupAdd.bind(client);
    client.groupAdd = (...args) => wait().then(() => groupAdd(...args));
  }
}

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

test.each([0, 1])("server %i repeats what it sent before it heard of a purge", async (index) => {
  const { servers, visitors, client } = await startCluster();
  const { io, errors } = servers[index];
  const admin = await client();
  // It can be sure of a loss only if it finds the group still empty. It has heard of the purge
  // after one round trip, and has looked after another.
  const roundTrip = () => servers[index].client.stats();
  delayRejoins(servers, () => roundTrip().then(roundTrip));
  for (const number of range(3)) {
    await admin.purgeAll();
    io.emit("first", number);
    const sockets = io.fetchSockets();
    await io.of("/").adapter.serverCount();
    io.emit("second", number);
    expect(await sockets).toHaveLength(3);
    const heard = [
      ["first", number],
      ["second", number],
    ];
    expect(await heardBy(visitors, io)).toEqual([heard, heard, heard]);
  }
  expect(errors).toEqual([]);
});

test("emits wait for rejoins that the broker is slow to take", async () => {
  const { servers, visitors, io } = await startCluster();
  delayRejoins(servers, () => sleep(300));
  await servers[0].client.purgeAll();
  io.emit("news");
  expect(await heardBy(visitors, io)).toEqual(range(3).map(() => [["news"]]));
});

test("emits that race a purge arrive once and in order, or are reported", async () => {
  const { servers, visitors, io } = await startCluster();
  const { client, errors } = servers[0];
  const purged = client.purgeAll();
  for (const number of range(20)) {
    io.emit("count", number);
    await setImmediate();
  }
  await purged;
  const numbers = (await heardBy(visitors, io))[1].map(([, number]) => number);
  expect(numbers).toEqual(range(20).filter((number) => numbers.includes(number)));
  expect(numbers.length + errors.length).toBeGreaterThanOrEqual(20);
  for (const error of errors) expect(error.code).toBe("OUTCOME_UNKNOWN");
});

test("a request whose answers a purge may have removed fails", async () => {
  const { servers, io } = await startCluster();
  const { client } = servers[0];
  const asked = gate();
  servers[1].io.on("ask", asked.open);
  const failure = expectError(io.serverSideEmitWithAck("ask"), "OUTCOME_UNKNOWN", "purged");
  await asked.opened;
  await client.stats();
  await client.purgeAll();
  await failure;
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

test("servers on two brokers rejoin after a purge of the cluster", async () => {
  const { a, b } = await startTwo();
  const servers = [await startServer(a), await startServer(b)];
  const visitors = await Promise.all(servers.map(({ url }) => visit(url)));
  await a.purgeAll();
  servers[0].io.emit("news");
  expect(await heardBy(visitors, servers[0].io)).toEqual([[["news"]], [["news"]]]);
});
