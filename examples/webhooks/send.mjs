// Queues a webhook for each event, as your application would.
import { connect } from "headrace/client";

const [tenant, ...ids] = process.argv.slice(2);
if (!tenant || ids.length === 0) {
  console.error("Usage: node send.mjs TENANT EVENT_ID...");
  process.exit(2);
}

const client = await connect("ipc://data/broker.sock");
for (const id of ids) {
  // With a key, it is safe to repeat a send whose outcome you do not know.
  const key = JSON.stringify([tenant, id]);
  const { duplicate } = await client.send("webhooks", { id }, { lane: tenant, key });
  console.log(`${id}: ${duplicate ? "duplicate" : "queued"}`);
}
await client.close();
