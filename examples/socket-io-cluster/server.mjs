// A chat served by three workers on one port, with the broker in the primary. Ctrl-C stops it.
// Usage: node examples/socket-io-cluster/server.mjs [port]
import cluster from "node:cluster";
import { once } from "node:events";
import { createServer } from "node:http";
import { Broker, connect } from "headrace";
import { createAdapter } from "headrace/socket.io";
import { Server } from "socket.io";

const WORKERS = 3;

async function runPrimary() {
  const broker = await Broker.start({ listen: "tcp://127.0.0.1:0" });
  const workers = Array.from({ length: WORKERS }, () =>
    cluster.fork({ BROKER_URL: broker.endpoints[0] }),
  );
  const ended = Promise.all(workers.map((worker) => once(worker, "exit")));
  for (const signal of ["SIGINT", "SIGTERM"]) {
    process.once(signal, () => workers.forEach((worker) => worker.process.kill("SIGTERM")));
  }
  const listening = Promise.all(workers.map((worker) => once(worker, "listening")));
  void listening.then((all) => console.log(`Listening on http://127.0.0.1:${all[0][0].port}`));

  // The broker goes last, so that the workers can say their goodbyes.
  await ended;
  await broker.close();
}

async function runWorker() {
  const client = await connect(process.env.BROKER_URL);
  const http = createServer();
  // Long polling would need each client's requests to reach the same worker.
  const io = new Server(http, { transports: ["websocket"], adapter: createAdapter(client) });

  io.on("connection", async (socket) => {
    socket.on("say", (/** @type {unknown} */ text) => {
      io.emit("said", `${socket.id} on worker ${cluster.worker?.id}: ${JSON.stringify(text)}`);
    });
    try {
      socket.emit("said", `People here: ${(await io.fetchSockets()).length}`);
    } catch (error) {
      console.error("Could not count the people:", error);
    }
  });
  await io.of("/").adapter.init();
  http.listen(Number(process.argv[2] ?? 3000), "127.0.0.1");

  // Ctrl-C reaches every process. The primary decides when a worker stops.
  process.on("SIGINT", () => {});
  await once(process, "SIGTERM");
  await io.close();
  await client.close();
  cluster.worker?.disconnect();
}

await (cluster.isPrimary ? runPrimary() : runWorker());
