import { setTimeout as sleep } from "node:timers/promises";
import type { Scope } from "../harness/scope";
import { type Server, startHeadrace, startRedis } from "./servers";
import { cpuNs, peakMiB } from "../harness/usage";
import type { Round, Workload } from "../harness/workload";
import type { SocketIoClients } from "../processes/socket-io-clients";
import type { AdapterName, SocketIoServer } from "../processes/socket-io-server";

const REDIS = "@socket.io/redis-adapter";
const PIPELINED = "the same, auto-pipelined";

/** How far the sender may run ahead of the slowest client. */
const WINDOW = 4000;
const ROOMS = 100;
/**
 * The occupied rooms of each receiving server. Every broadcast is sent to both servers, and one in
 * ten goes on to a client: a WebSocket write costs more than either adapter, and would hide both.
 * The last room is occupied, so that a round ends only when its last broadcast has arrived.
 */
const OCCUPIED = [
  [9, 29, 49, 69, 89],
  [19, 39, 59, 79, 99],
];

async function prepare(scope: Scope, adapter: AdapterName, broker: Server): Promise<Round> {
  const sender = await scope.fork<SocketIoServer>("socket-io-server.js");
  const receivers = await Promise.all(
    OCCUPIED.map(() => scope.fork<SocketIoServer>("socket-io-server.js")),
  );
  const clients = await scope.fork<SocketIoClients>("socket-io-clients.js");
  const servers = [sender, ...receivers];
  const [, ...urls] = await Promise.all(servers.map(({ call }) => call.start(adapter, broker.url)));
  for (const [index, url] of urls.entries()) {
    for (const room of OCCUPIED[index]!) await clients.call.listen(url, room, ROOMS, WINDOW / 4);
  }
  while ((await sender.call.serverCount()) < servers.length) await sleep(10);
  // A late report may arrive after the end of the run.
  clients.onReport = (arrived) => void sender.call.allow(arrived + WINDOW).catch(() => {});
  await sender.call.allow(WINDOW);

  const pids = [broker, ...servers, clients].map(({ pid }) => pid);
  let sent = 0;
  return async (seconds) => {
    const before = pids.map((pid) => cpuNs([pid]));
    const start = performance.now();
    const total = await sender.call.produce(seconds, ROOMS);
    await clients.call.drain(total);
    const elapsedSeconds = (performance.now() - start) / 1000;
    const broadcasts = total - sent;
    sent = total;
    const costs = pids.map((pid, index) => (cpuNs([pid]) - before[index]!) / broadcasts);
    return {
      value: broadcasts / elapsedSeconds,
      cpuNsPerMessage: costs.reduce((sum, cost) => sum + cost),
      serverCpuNsPerMessage: costs[0],
      serverPeakMiB: peakMiB(broker.pid),
      details: { "sender ns": costs[1]!, "clients ns": costs.at(-1)! },
    };
  };
}

export const SOCKET_IO: Workload = {
  id: "socket.io",
  title: "Socket.IO, room broadcasts from one server to two",
  unit: "msg/s",
  better: "higher",
  target: [
    { ratio: 1.5, of: REDIS },
    { ratio: 1.5, of: PIPELINED },
  ],
  optional: true,
  warmUp: 3,
  contenders: [
    {
      name: "headrace/socket.io",
      role: "subject",
      prepare: async (scope) => prepare(scope, "headrace", await startHeadrace(scope)),
    },
    {
      name: REDIS,
      role: "peer",
      prepare: async (scope) => prepare(scope, "redis", await startRedis(scope)),
    },
    {
      name: PIPELINED,
      role: "peer",
      prepare: async (scope) => prepare(scope, "pipelinedRedis", await startRedis(scope)),
    },
  ],
};
