import { expect, test } from "vitest";
import { eventually } from "../support/brokers";
import { range, sendAll } from "../support/messages";
import { startTwo } from "../support/nats";

test("batches fill from a cluster channel, and a nacked message comes again", async () => {
  const { a, b } = await startTwo({ channels: ["jobs"] });
  await sendAll(a, "jobs", range(299));
  const batches: number[][] = [];
  await b.subscribeBatch(
    "jobs",
    (messages) => {
      if (batches.push(messages.map(({ body }) => body)) === 1) messages[0].nack();
    },
    { ack: true, max: 100, waitMs: 600_000 },
  );
  await eventually(() => expect(batches.map(({ length }) => length)).toEqual([100, 100, 100]));
  expect(batches.flat().sort((x, y) => x - y)).toEqual([0, ...range(299)]);
});
