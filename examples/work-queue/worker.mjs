// Works on jobs until Ctrl-C. Start several, and they share the queue.
// Usage: node examples/work-queue/worker.mjs [broker URL]
import { connect } from "headrace";

/** @type {import("headrace").Client<import("./producer.mjs").Channels>} */
const client = await connect(process.argv[2]);
process.once("SIGINT", () => client.close());

// With `ack`, a job goes to another worker if this one throws or dies.
await client.subscribe(
  "jobs",
  async ({ body: { number, replyTo } }) => {
    console.log(`Working on ${number}`);
    await client.send(replyTo, { number, square: number * number });
  },
  { ack: true },
);
console.log("Waiting for jobs");
