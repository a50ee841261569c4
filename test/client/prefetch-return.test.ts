import type { Client } from "headrace";
import { describe, expect, test } from "vitest";
import { expectCountersToAddUp, TRANSPORTS } from "../support/brokers";
import { collect, range, reader, sendAll, startPair, statsReach } from "../support/messages";

/** Reads quickly until the subscriber has fetched far ahead, and stops on an unsettled message. */
async function stallAfterSprint(producer: Client, consumer: Client, ack: boolean) {
  await sendAll(producer, "jobs", range(5000));
  const jobs = await consumer.subscribe("jobs", { ack });
  const next = reader(jobs);
  for (;;) {
    const last = await next();
    if (last.body % 200 === 199 && (await consumer.stats()).inFlight > 50)
      return { jobs, next, last };
    last.ack();
  }
}

describe.each(TRANSPORTS)("over %s", (transport) => {
  test.each([false, true])(
    "a fast subscriber that stalls gives its buffer to others, with ack %s",
    async (ack) => {
      const { a, b } = await startPair(transport);
      const { last } = await stallAfterSprint(a, b, ack);
      const others = await collect(a, "jobs");
      await statsReach(a, { queued: 0, inFlight: ack ? 1 : 0 });
      last.ack();
      await statsReach(a, { consumed: 5000, redelivered: 0, subscriptions: 2 });
      expect(others.sort((x, y) => x - y)).toEqual(range(4999 - last.body, last.body + 1));
      await expectCountersToAddUp(a);
    },
  );

  test("a subscriber that gave its buffer back reads on in order", async () => {
    const { a, b } = await startPair(transport);
    const { next, last } = await stallAfterSprint(a, b, false);
    await statsReach(a, { inFlight: 0 });
    const rest = [];
    while (rest.at(-1) !== 4999) rest.push((await next()).body);
    expect(rest).toEqual(range(4999 - last.body, last.body + 1));
  });

  test("unsubscribing after a give-back releases what was never acknowledged", async () => {
    const { a, b } = await startPair(transport);
    const { jobs, last } = await stallAfterSprint(a, b, true);
    await statsReach(a, { inFlight: 1 });
    await jobs[Symbol.asyncDispose]();
    expect(await a.stats()).toMatchObject({ inFlight: 0, subscriptions: 0 });
    expect(await a.receive("jobs")).toMatchObject({ body: last.body, deliveries: 2 });
  });
});
