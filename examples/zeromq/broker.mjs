// Queues what plain ZeroMQ programs push, and prints each job. Ctrl-C stops it.
// Usage: node examples/zeromq/broker.mjs [address]
import { Broker } from "headrace";

const [bind = "tcp://127.0.0.1:5557"] = process.argv.slice(2);

const broker = await Broker.start({ zeromq: [{ socket: "pull", bind, name: "jobs", json: true }] });
process.once("SIGINT", () => void broker.close());

const client = await broker.connect();
await client.subscribe("jobs", ({ body }) => console.log("Job:", body), { ack: true });
console.log(`Push to ${broker.zeromqEndpoints[0]}`);
