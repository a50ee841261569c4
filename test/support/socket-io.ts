import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import type { BrokerOptions, Client } from "headrace";
import { type AdapterOptions, createAdapter } from "headrace/socket.io";
import { type Namespace, Server, type ServerOptions } from "socket.io";
import { io as connectSocket } from "socket.io-client";
import { expect, onTestFinished } from "vitest";
import { eventually, startBroker } from "./brokers";

/** A real Socket.IO client, with every event that it has had as `[name, ...args]`. */
export async function visit(url: string, namespace = "/") {
  const options = { transports: ["websocket"], forceNew: true, reconnection: false };
  const socket = connectSocket(url + namespace, options);
  onTestFinished(() => void socket.close());
  const heard: unknown[][] = [];
  socket.onAny((...event) => heard.push(event.filter((arg) => typeof arg !== "function")));
  await new Promise<void>((resolve, reject) =>
    socket.on("connect", resolve).on("connect_error", reject),
  );
  return { socket, id: socket.id!, heard };
}
type Visitor = Awaited<ReturnType<typeof visit>>;

export async function startServer(
  client: Client,
  options: AdapterOptions = {},
  serverOptions: Partial<ServerOptions> = {},
) {
  const errors: (Error & { code?: string })[] = [];
  const http = createServer();
  const io = new Server(http, serverOptions);
  const onError = (error: Error) => void errors.push(error);
  io.adapter(createAdapter(client, { requestsTimeout: 30_000, onError, ...options }));
  onTestFinished(() => io.close());
  await once(http.listen(0, "127.0.0.1"), "listening");
  await io.of("/").adapter.init();
  return { io, client, errors, url: `http://127.0.0.1:${(http.address() as AddressInfo).port}` };
}

/** Three servers, the first with an embedded client, and a visitor on each. */
export async function startCluster(
  serverOptions?: Partial<ServerOptions>,
  options?: BrokerOptions,
) {
  const { broker, url, client } = await startBroker("tcp", options);
  const clients = [await broker.connect(), await client(), await client()];
  const servers = await Promise.all(clients.map((each) => startServer(each, {}, serverOptions)));
  const visitors = await Promise.all(servers.map((server) => visit(server.url)));
  return { broker, url, client, servers, visitors, io: servers[0].io };
}

/** What each visitor has heard since last time. A final event shows that no more is on its way. */
export async function heardBy(visitors: Visitor[], from: Server | Namespace) {
  from.emit("end");
  for (const { heard } of visitors) await eventually(() => expect(heard.at(-1)).toEqual(["end"]));
  return visitors.map(({ heard }) => heard.splice(0).slice(0, -1));
}
