import { runInNewContext } from "node:vm";
import { expect, test } from "vitest";
import { block } from "../support/messages";
import { startCluster } from "../support/socket-io";

test("answers that came while the asker was busy are no timeout", async () => {
  const { io } = await startCluster();
  const sockets = io.timeout(100).fetchSockets();
  block(400);
  expect(await sockets).toHaveLength(3);
});

test("another realm's Date arrives as a Date", async () => {
  const { servers, io } = await startCluster();
  const heard = new Promise((resolve) => servers[1].io.on("at", resolve));
  io.serverSideEmit("at", runInNewContext("({ at: new Date(5) })"));
  expect(await heard).toEqual({ at: new Date(5) });
});

test("the stack of a failed fetchSockets names its caller", async () => {
  const { servers, io } = await startCluster();
  for (const socket of servers[1].io.of("/").sockets.values()) socket.data = 1n;
  async function listVisitors() {
    await io.fetchSockets();
  }
  await expect(listVisitors()).rejects.toMatchObject({
    code: "REMOTE_ERROR",
    stack: expect.stringContaining("listVisitors"),
  });
});
