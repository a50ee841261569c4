// The first release's streams, written here as it wrote them. Do not update these to a newer format.
import { createHash } from "node:crypto";
import { jetstream, jetstreamManager } from "@nats-io/jetstream";
import { headers } from "@nats-io/transport-node";
import { expect, test } from "vitest";
import { eventually } from "../support/brokers";
import { startBrokers, startNats, watchNats } from "../support/nats";

const DIGEST = createHash("sha256").update("jobs").digest("hex").slice(0, 32);
const STREAM = `headrace_queue_${DIGEST}`;
const SUBJECT = `headrace.queue.${DIGEST}`;

/** `naks` is how often JetStream had it back, and `returns` how many of those no worker saw. */
const JOBS = [
  {
    body: { id: 1, at: new Date(5), big: 2n ** 60n },
    hex: "de0003a2696401a26174d7ff01312d0000000000a3626967d31000000000000000",
    flags: "2",
    naks: 2,
    returns: 0,
  },
  { body: "héllo", hex: "a668c3a96c6c6f", flags: "2", naks: 2, returns: 2 },
  { body: Buffer.from([0, 255, 13, 10]), hex: "00ff0d0a", flags: "0", naks: 3, returns: 2 },
  { body: [1.5, null], hex: "92cb3ff8000000000000c0", flags: "2", naks: 0, returns: 0 },
];

async function storeAsReleased(url: string) {
  const connection = await watchNats(url);
  const [client, manager] = [jetstream(connection), await jetstreamManager(connection)];
  await manager.streams.add({
    name: "headrace_returns",
    subjects: ["headrace.returns.>"],
    max_msgs_per_subject: 1,
    max_age: 86_400e9,
  });
  await manager.streams.add({
    name: STREAM,
    description: "jobs",
    subjects: [SUBJECT],
    retention: "workqueue",
    max_msgs: 100_000,
    max_bytes: 67_108_864,
    discard: "new",
    duplicate_window: 30e9,
  });
  await manager.consumers.add(STREAM, {
    durable_name: "workers",
    ack_policy: "explicit",
    ack_wait: 5e9,
    max_ack_pending: -1,
  });
  const consumer = await client.consumers.get(STREAM, "workers");
  const delivered = [];
  for (const [index, { hex, flags, naks, returns }] of JOBS.entries()) {
    const fields = headers();
    fields.set("Headrace-Expiry", index === 0 ? "Infinity" : String(Date.now() + 600_000));
    fields.set("Headrace-Flags", flags);
    await client.publish(SUBJECT, Buffer.from(hex, "hex"), { headers: fields, msgID: `${index}` });
    if (naks === 0) continue;
    let message = await consumer.next();
    for (let count = 1; count < naks; count++) {
      message.nak();
      message = await consumer.next();
    }
    const subject = `headrace.returns.${STREAM}.${message.seq}-${message.timestampNanos}`;
    if (returns > 0) await client.publish(subject, String(returns));
    delivered.push(message);
  }
  for (const message of delivered) message.nak();
  await connection.flush();
}

test("jobs that the first release stored are delivered whole, with their attempts", async () => {
  const nats = await startNats();
  await storeAsReleased(nats.url);
  const rules = [{ match: "jobs", maxDeliveries: 3, deadLetter: "failed" }];
  const [{ client }] = await startBrokers([nats.url], { channels: ["jobs"] }, { channels: rules });
  const seen = [];
  const worker = await client();
  await worker.subscribe("jobs", ({ body, deliveries }) => void seen.push([body, deliveries]), {
    ack: true,
  });
  await eventually(() => expect(seen).toHaveLength(JOBS.length));
  const expected = JOBS.map(({ body, naks, returns }) => [body, naks - returns + 1]);
  expect(seen).toEqual(expect.arrayContaining(expected));
});
