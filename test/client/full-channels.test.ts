import { setImmediate as turn } from "node:timers/promises";
import { describe, expect, test } from "vitest";
import { eventually, expectCountersToAddUp, TRANSPORTS } from "../support/brokers";
import {
  collect,
  expectError,
  range,
  receiveBodies,
  sendAll,
  startPair,
  statsReach,
  warningsOf,
} from "../support/messages";

describe.each(TRANSPORTS)("over %s", (transport) => {
  test("send rejects only the messages that do not fit", async () => {
    const { a } = await startPair(transport, { capacity: 2 });
    const [first, second, third] = range(3).map((body) => a.send("jobs", body));
    await expectError(third, "CHANNEL_FULL", /"jobs".*2 of 2.*wait/);
    await Promise.all([first, second]);
    await statsReach(a, { accepted: 2, refused: 1 });
  });

  test("fetched messages count towards capacity", async () => {
    const { a, b } = await startPair(transport, { capacity: 2 });
    await b.subscribe("jobs");
    await sendAll(a, "jobs", range(2));
    await statsReach(a, { inFlight: 2 });
    await expectError(a.send("jobs", 2), "CHANNEL_FULL");
  });

  test("bytes are limited for a channel and for the broker", async () => {
    const { a } = await startPair(transport, { maxChannelBytes: 150_000, maxMemoryBytes: 2 ** 20 });
    const body = new Uint8Array(100_000);
    await a.send("jobs", body);
    await expectError(a.send("jobs", body), "CHANNEL_FULL", "150000");
    await expectError(a.send("other", new Uint8Array(150_001)), "MESSAGE_TOO_LARGE", "maxBytes");
    await expectError(
      Promise.all(range(20).map((name) => a.send(`jobs.${name}`, body))),
      "BROKER_FULL",
      "maxMemoryBytes",
    );
    await a.purgeAll();
    await a.send("jobs", body);
  });

  test("waiting keeps order, and holds up only its own channel", async () => {
    const { a, b } = await startPair(transport, { channels: [{ match: "full", capacity: 1 }] });
    await a.send("full", 0);
    const waiting = a.send("full", 1, { wait: true });
    for (const body of range(50, 2)) a.post("full", body);

    await a.respond("double", (body) => 2 * body);
    expect(await b.request("double", 2)).toBe(4);
    await a.send("other", "goes on");
    await a.subscribe("other", () => {}, { ack: true });
    await statsReach(a, { waiting: 51, consumed: 2 });

    expect(await receiveBodies(b, "full", 52)).toEqual(range(52));
    await waiting;
    await a.confirm();
  });

  test("waiting ends with the TTL, and confirm gives the count once", async () => {
    const { a } = await startPair(transport, { capacity: 1 });
    await a.send("jobs", 0);
    await expectError(a.send("jobs", 1, { wait: true, ttlMs: 30 }), "EXPIRED", "jobs");
    for (const body of range(3)) a.post("jobs", body, { ttlMs: 30 });
    a.post("other", "fits");
    expect(await expectError(a.confirm(), "EXPIRED", "3 posted")).toMatchObject({ count: 3 });
    await a.confirm();
  });

  test("a failed post that nobody confirms gives a warning", async () => {
    const { a } = await startPair(transport, { capacity: 1 });
    const warnings = warningsOf(a);
    await a.send("jobs", 0);
    a.post("jobs", 1, { ttlMs: 10 });
    await eventually(() => expect(warnings).toMatchObject([{ code: "EXPIRED" }]));
  });

  test("an aborted send never arrives, and its neighbours do", async () => {
    const { a } = await startPair(transport, { capacity: 1 });
    await expect(a.send("jobs", "x", { signal: AbortSignal.abort("before") })).rejects.toBe(
      "before",
    );
    const [unsent, parked] = [new AbortController(), new AbortController()];
    const outcomes = Promise.allSettled([
      a.send("jobs", 0),
      a.send("jobs", "x", { wait: true, signal: unsent.signal }),
      a.send("jobs", "x", { wait: true, signal: parked.signal }),
      a.send("jobs", 1, { wait: true }),
    ]);
    unsent.abort("unsent");
    await statsReach(a, { waiting: 2 });
    parked.abort("parked");
    expect(await receiveBodies(a, "jobs", 2)).toEqual([0, 1]);
    expect((await outcomes).map((outcome) => outcome.reason)).toEqual([
      undefined,
      "unsent",
      "parked",
      undefined,
    ]);
  });

  test("ignoring post's false ends in OUTBOX_FULL, for that channel alone", async () => {
    const { a, b } = await startPair(transport, {
      capacity: 10,
      maxMessageBytes: 1000,
      maxOutboxBytes: 100_000,
    });
    const answers: boolean[] = [];
    await expectError(
      () => {
        for (const id of range(1000)) answers.push(a.post("jobs", { id, text: "x".repeat(500) }));
      },
      "OUTBOX_FULL",
      /maxOutboxBytes.*confirm/,
    );
    expect([answers[0], answers.at(-1)]).toEqual([true, false]);
    await a.send("other", "still works");

    const bodies = await collect(b, "jobs");
    await a.confirm();
    await eventually(() => expect(bodies.map(({ id }) => id)).toEqual(range(answers.length)));
    expect(a.post("jobs", 0)).toBe(true);
  });

  test("a producer ten times faster than its consumer loses nothing", async () => {
    const { a, b } = await startPair(transport, {
      capacity: 100,
      maxMessageBytes: 1000,
      maxOutboxBytes: 65_536,
    });
    const bodies: number[] = [];
    await b.subscribe("jobs", ({ body }) => turn(bodies.push(body)));
    let pauses = 0;
    for (const body of range(5000)) {
      if (!a.post("jobs", body)) await a.confirm().then(() => pauses++);
      if (body % 10 === 9) await turn();
    }
    await a.confirm();
    await statsReach(a, { consumed: 5000, refused: 0 });
    expect(bodies).toEqual(range(5000));
    expect(pauses).toBeGreaterThan(0);
  });

  test("a subscriber that stops reading holds a few messages, and the others get the rest", async () => {
    const { a, b, client } = await startPair(transport);
    // The first gives its messages back after a while, and the second keeps them.
    await (await client()).subscribe("jobs");
    await (await client()).subscribe("jobs", { prefetch: 4 });
    const bodies = (await collect(b, "jobs")) as number[];
    await sendAll(a, "jobs", range(20_000));
    await statsReach(a, { queued: 0, inFlight: 4, consumed: 19_996 });
    expect(bodies).toHaveLength(19_996);
    let highest = -1;
    const givenBack = bodies.filter((body) => body < (highest = Math.max(highest, body)));
    expect(givenBack.length).toBeLessThanOrEqual(4);
  });

  test("the first matching rule applies, and dropOldest keeps the latest", async () => {
    const { a } = await startPair(transport, {
      channels: [
        { match: "price.latest", capacity: 1, overflow: "dropOldest" },
        { match: "price.*", maxBytes: 10 },
      ],
    });
    await sendAll(a, "price.latest", range(100));
    expect((await a.receive("price.latest")).body).toBe(99);
    await a.send("price.log", new Uint8Array(10));
    await expectError(a.send("price.log", new Uint8Array(1)), "CHANNEL_FULL");
    await a.send("prices", new Uint8Array(11));
    await statsReach(a, { dropped: 99 });
    await expectCountersToAddUp(a);
  });
});
