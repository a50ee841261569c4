// Queues ten jobs, and prints each result as a worker returns it.
// Usage: node examples/work-queue/producer.mjs [broker URL]
import { connect } from "headrace";

/** @typedef {{ number: number, square: number }} Result */
/** @typedef {{ jobs: { number: number, replyTo: import("headrace").ProcessChannel<Result> } }} Channels */

const JOBS = 10;

/** @type {import("headrace").Client<Channels>} */
const client = await connect(process.argv[2]);
/** @type {import("headrace").ProcessChannel<Result>} */
const replyTo = client.newChannel();

for (let number = 1; number <= JOBS; number++) await client.send("jobs", { number, replyTo });

// A job may be done twice if its worker dies, so count each number once.
const done = new Set();
for await (const { body } of await client.subscribe(replyTo)) {
  console.log(`${body.number} squared is ${body.square}`);
  if (done.add(body.number).size === JOBS) break;
}
await client.close();
