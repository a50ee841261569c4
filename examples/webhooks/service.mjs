// Delivers webhooks. Start as many as you like in one folder: the order and the limits hold over all.
import { once } from "node:events";
import { Broker } from "headrace";
import { deliverWebhooks } from "./worker.mjs";

const { RECEIVER_URL = "http://127.0.0.1:4000" } = process.env;

const shared = await Broker.startOrJoin({
  listen: "ipc://data/broker.sock",
  dataDir: "data",
  channels: [
    {
      match: "webhooks",
      rate: { max: 200, perMs: 1000 },
      // Each tenant is a lane. One webhook at a time keeps a lane in order.
      lanes: { concurrency: 1, rate: { max: 5, perMs: 1000 } },
      // After its last attempt a webhook goes to "webhooks.failed", and the tenant's next one starts.
      maxDeliveries: 10,
      backoff: { firstMs: 500, maxMs: 60_000 },
    },
  ],
});
shared.on("warning", ({ message }) => console.log(message));

const client = await shared.connect();
client.on("warning", ({ message }) => console.log(message));
// A real service would look up the address that the tenant has registered.
await deliverWebhooks(client, (tenant) => `${RECEIVER_URL}/${encodeURIComponent(tenant)}`);

const stopped = Promise.race([once(process, "SIGTERM"), once(process, "SIGINT")]);
console.log(`Delivering to ${RECEIVER_URL}`);

await stopped;
console.log("Finishing the requests that are under way");
// That is longer than a request may take. What still waits stays in ./data.
await shared.close({ timeoutMs: 11_000 }).catch(({ message }) => console.log(message));
// Under PM2 or node:cluster, the channel to the parent would keep the process alive.
process.disconnect?.();
