import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { setImmediate as nextTurn } from "node:timers/promises";
import { createAdapter as createRedisAdapter } from "@socket.io/redis-adapter";
import { connect } from "headrace";
import { createAdapter } from "headrace/socket.io";
import { Redis } from "ioredis";
import { Server } from "socket.io";
import { serveToParent } from "../harness/child";

/** Emits between turns of the event loop. */
const BURST = 100;
const TEXT = "x".repeat(64);

const ADAPTERS = {
  headrace: async (url: string) => createAdapter(await connect(url)),
  redis: (url: string) => createRedisAdapter(new Redis(url), new Redis(url)),
  pipelinedRedis: (url: string) =>
    createRedisAdapter(new Redis(url, { enableAutoPipelining: true }), new Redis(url)),
};
export type AdapterName = keyof typeof ADAPTERS;

const http = createServer();
const io = new Server(http, { transports: ["websocket"] });
io.on("connection", (socket) => void socket.join(socket.handshake.auth.room as string));

let sent = 0;
let limit = 0;
let onAllowed = (): void => {};

const api = {
  async start(adapter: AdapterName, url: string): Promise<string> {
    io.adapter(await ADAPTERS[adapter](url));
    await once(http.listen(0, "127.0.0.1"), "listening");
    return `http://127.0.0.1:${(http.address() as AddressInfo).port}`;
  },

  serverCount: (): Promise<number> => io.of("/").adapter.serverCount(),

  allow(total: number): void {
    limit = total;
    onAllowed();
  },

  /** Broadcasts to each room in turn, in whole bursts. Returns the total so far. */
  async produce(seconds: number, rooms: number): Promise<number> {
    for (const end = performance.now() + seconds * 1000; performance.now() < end;) {
      while (sent + BURST > limit) await new Promise<void>((resolve) => (onAllowed = resolve));
      for (const last = sent + BURST; sent < last; sent++) {
        io.to(`room ${sent % rooms}`).emit("update", { number: sent, text: TEXT });
      }
      await nextTurn();
    }
    return sent;
  },
};

export type SocketIoServer = typeof api;
serveToParent(api);
