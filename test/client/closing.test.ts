import { Broker } from "headrace";
import { describe, expect, test } from "vitest";
import { SessionClient } from "#internal/client/client";
import { TRANSPORTS } from "../support/brokers";
import {
  expectError,
  gate,
  range,
  receiveBodies,
  startPair,
  statsReach,
} from "../support/messages";

describe.each(TRANSPORTS)("over %s", (transport) => {
  test("what was sent just before close arrives", async () => {
    const { a, b } = await startPair(transport);
    void a.send("jobs", 0);
    a.post("jobs", 1);
    await a.close();
    expect(await receiveBodies(b, "jobs", 2)).toEqual([0, 1]);
  });

  test("close leaves no timer behind for a handler that it gave up on", async () => {
    const { a, b } = await startPair(transport);
    const started = gate();
    const stuck = () => (started.open(), gate().opened);
    await b.subscribe("jobs", stuck, { ack: true, ackTimeoutMs: 600_000 });
    const [{ registration }] = SessionClient.sessionOf(b).consumers.all();
    await a.send("jobs", 0);
    await started.opened;
    expect(registration["deadlines"]["timer"]).toBeDefined();
    await expectError(b.close({ timeoutMs: 0 }), "TIMEOUT", "1 of its handlers");
    expect(registration["deadlines"]["timer"]).toBeUndefined();
  });

  test("close lets a responder reply, and a handler send and acknowledge", async () => {
    const { a, b } = await startPair(transport);
    const [responding, handling, finish] = [gate(), gate(), gate()];
    await b.respond("work", () => (responding.open(), finish.opened.then(() => "reply")));
    await b.subscribe(
      "jobs",
      async ({ body }) => {
        handling.open();
        await finish.opened;
        await b.send("results", body);
      },
      { ack: true },
    );
    const reply = a.request("work", 0);
    for (const body of range(3)) a.post("jobs", body);
    await Promise.all([responding.opened, handling.opened]);

    const closed = b.close();
    await statsReach(a, { queued: 2 });
    await expectError(a.request("work", 0), "NO_RESPONDER");
    finish.open();
    await closed;
    expect(await reply).toBe("reply");
    expect((await a.receive("results")).body).toBe(0);
    expect(await a.receive("jobs")).toMatchObject({ body: 1, deliveries: 1 });
  });

  test("close gives up on a stuck handler, and says so", async () => {
    const { a, b } = await startPair(transport);
    const started = gate();
    await b.subscribe("jobs", () => (started.open(), gate().opened));
    await a.send("jobs", 0);
    await started.opened;
    await expectError(b.close({ timeoutMs: 50 }), "TIMEOUT", "1 of its handlers");
    await b.close();
  });

  test("close counts the posts that never found room", async () => {
    const { a } = await startPair(transport, { capacity: 1 });
    for (const body of range(4)) a.post("jobs", body);
    await statsReach(a, { waiting: 3 });
    a.on("warning", () => {});
    await expect(a.close({ timeoutMs: 50 })).rejects.toMatchObject({ count: 3 });
  });

  test("waiting calls, and all later ones, get CLOSED", async () => {
    const { a, b } = await startPair(transport);
    await b.respond("never", (_, { signal }) => new Promise((end) => (signal.onabort = end)));
    const waiting = [a.receive("jobs"), a.request("never", 0)].map((call) =>
      expectError(call, "CLOSED"),
    );
    await a.close();
    await Promise.all(waiting);
    expect(a.connected).toBe(false);
    for (const call of [
      () => a.send("jobs", 0),
      () => a.post("jobs", 0),
      () => a.groupSend("room", 0),
      () => a.groupAdd("room", "jobs"),
      () => a.subscribe("jobs"),
      () => a.receive("jobs"),
      () => a.respond("work", () => 0),
      () => a.request("work", 0),
      () => a.requestStream("work", 0).next(),
      () => a.stats(),
    ])
      await expectError(call, "CLOSED");
  });

  test("await using ends a subscription and a client", async () => {
    const { broker, client } = await startPair(transport);
    {
      await using scoped = await client();
      {
        await using jobs = await scoped.subscribe("jobs", () => {});
        await jobs.renew();
        expect(await broker.stats()).toMatchObject({ clients: 3, subscriptions: 1 });
      }
      expect(await broker.stats()).toMatchObject({ clients: 3, subscriptions: 0 });
    }
    await statsReach(broker, { clients: 2 });
  });
});

test("await using closes a broker, and its embedded clients with it", async () => {
  const broker = await Broker.start();
  const client = await broker.connect();
  {
    await using scoped = broker;
    expect(scoped.endpoints).toEqual([]);
  }
  await expectError(client.send("jobs", 0), "CLOSED");
  await expectError(broker.connect(), "CLOSED");
  await expectError(broker.stats(), "CLOSED");
});
