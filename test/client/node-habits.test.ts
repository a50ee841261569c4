import { AsyncLocalStorage } from "node:async_hooks";
import { type Client } from "headrace";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { eventually, startBroker, TRANSPORTS } from "../support/brokers";
import { range, sendAll, startPair, statsReach } from "../support/messages";

describe.each(TRANSPORTS)("over %s", (transport) => {
  test("handlers and responders run in the context in which they were subscribed", async () => {
    const store = new AsyncLocalStorage<unknown>();
    const { client: connect } = await startBroker(transport);
    const client = await store.run("connected", connect);
    await store.run("subscribed", () => client.respond("who", () => store.getStore()));
    expect(await store.run("asked", () => client.request("who", 0))).toBe("subscribed");

    const seen: unknown[] = [];
    const note = (body: unknown) => (seen.push(store.getStore()), store.enterWith(body));
    await client.subscribe("orders", async ({ body }) => note(body), { concurrency: 2 });
    await client.subscribe("audit", ({ body }) => note(body));
    await Promise.all([sendAll(client, "orders", range(5)), sendAll(client, "audit", range(3))]);
    await statsReach(client, { consumed: 9 });
    await client.send("audit", "second");
    await eventually(() => expect(seen).toEqual(Array(9).fill(undefined)));
  });

  test("a client works under fake timers, and after them", async () => {
    const { client: connect } = await startBroker(transport);
    const client = await connect();
    const roundTrip = async (name: string, by: Client) => {
      await by.respond(name, (body) => body);
      return by.request(name, name);
    };
    onTestFinished(() => void vi.useRealTimers());
    vi.useFakeTimers({
      toFake: [
        "setTimeout",
        "setImmediate",
        "setInterval",
        "queueMicrotask",
        "hrtime",
        "performance",
        "Date",
      ],
    });
    const nextTick = vi.spyOn(process, "nextTick").mockImplementation(() => {});
    const sent = client.send("jobs", 0);
    await Promise.resolve().then().then();
    nextTick.mockRestore();
    await sent;
    expect(await roundTrip("during", client)).toBe("during");
    await expect(client.receive("empty", { timeoutMs: 5 })).rejects.toMatchObject({
      code: "TIMEOUT",
    });
    vi.useRealTimers();
    expect(await roundTrip("after", client)).toBe("after");
  });

  test("ack, nack and extend work when destructured, and can be wrapped", async () => {
    const { a, b } = await startPair(transport);
    await a.send("jobs", 0);
    for await (const message of await b.subscribe("jobs", { ack: true, ackTimeoutMs: 60_000 })) {
      const { ack, nack, extend, deliveries } = message;
      extend();
      if (deliveries === 1) {
        nack();
        continue;
      }
      message.ack = vi.fn(ack);
      message.ack();
      expect(message.ack).toHaveBeenCalledOnce();
      break;
    }
    await statsReach(a, { consumed: 1, delivered: 2 });
  });

  test("transferring one body harms no other, nor the connection", async () => {
    const { a, b } = await startPair(transport);
    const bodies = range(10).map((byte) => Buffer.alloc(2000, byte));
    const seen: Buffer[] = [];
    await b.respond("echo", (body) => body);
    const giveAway = (body: Buffer) => {
      seen.push(Buffer.from(body));
      // From Node 21 on, this throws in place of copying.
      if (process.version < "v21")
        structuredClone(body, { transfer: [body.buffer as ArrayBuffer] });
    };
    await sendAll(a, "files", bodies.slice(0, 8));
    await b.subscribe("files", ({ body }) => giveAway(body), { ack: true, prefetch: 8 });
    await statsReach(a, { consumed: 8, redelivered: 0 });
    const replies = [
      b.request("echo", { bytes: bodies[8] }),
      b.request("echo", { bytes: bodies[9] }),
    ];
    for (const reply of replies) giveAway((await reply).bytes);
    expect(seen).toEqual(bodies);
    expect(await b.stats()).toMatchObject({ resumed: 0 });
  });

  test('with int64: "number", only an integer that a number cannot hold is a bigint', async () => {
    const { a, client } = await startPair(transport);
    const b = await client({ int64: "number" });
    const body = { at: 1_700_000_000_000n, below: -(2n ** 40n), huge: 2n ** 60n, padding: "" };

    await a.respond("stamp", () => body);
    for (const padding of ["", "x".repeat(500)]) {
      await a.send("stamps", { ...body, padding });
      expect((await b.receive("stamps")).body).toEqual({
        ...body,
        at: 1.7e12,
        below: -(2 ** 40),
        padding,
      });
    }
    expect(await b.request("stamp", 0)).toMatchObject({ at: 1.7e12 });
    expect(await a.request("stamp", 0)).toEqual(body);
  });
});
