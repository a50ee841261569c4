// A mail service. Start as many as you like in one folder: they share one broker and one queue.
import { once } from "node:events";
import { Broker } from "headrace";
import { createApi } from "./api.mjs";
import { repeatDigest } from "./digest.mjs";
import { deliverMail } from "./worker.mjs";

/** @typedef {{ to: string, subject: string }} Mail */
/** @typedef {import("headrace").Client<{ mail: Mail, digest: { pattern: string, slot: Date } }>} Client */

const {
  PORT = "3000",
  RELAY_URL = "http://127.0.0.1:2525",
  ATTEMPTS = "10",
  DIGEST_CRON = "0 8 * * *",
} = process.env;

const shared = await Broker.startOrJoin({
  listen: "ipc://data/broker.sock",
  dataDir: "data",
  // A mail whose attempts are used up goes to "mail.failed".
  channels: [
    { match: "mail", maxDeliveries: Number(ATTEMPTS), backoff: { firstMs: 500, maxMs: 60_000 } },
  ],
});
shared.on("host", () => console.log("Hosting the broker"));
shared.on("warning", ({ message }) => console.log(message));

/** @type {Client} */
const client = await shared.connect();
client.on("warning", ({ message }) => console.log(message));
await deliverMail(client, RELAY_URL);
await repeatDigest(client, DIGEST_CRON);

const api = createApi(client).listen(Number(PORT), "127.0.0.1");
await once(api, "listening");
const stopped = Promise.race([once(process, "SIGTERM"), once(process, "SIGINT")]);
const { port } = /** @type {import("node:net").AddressInfo} */ (api.address());
console.log(`Listening on http://127.0.0.1:${port}`);

// Open requests finish first, and then running jobs. Another process takes over the broker.
await stopped;
await once(api.close(), "close");
// That is longer than a mail may take. If it does cut a job short, it rejects, and the job runs again.
await shared.close({ timeoutMs: 11_000 }).catch(({ message }) => console.log(message));
// Under PM2 or node:cluster, the channel to the parent would keep the process alive.
process.disconnect?.();
