import { describe, expect, test } from "vitest";
import { TRANSPORTS } from "../support/brokers";
import { block, expectError, gate, range, startPair, statsReach } from "../support/messages";

describe.each(TRANSPORTS)("over %s", (transport) => {
  test("all of a client's subscriptions share the time between two turns of the event loop", async () => {
    const { a, b } = await startPair(transport);
    const handledIn: number[] = [0];
    let handled = 0;
    const work = () => {
      block(1);
      handled++;
      handledIn[handledIn.length - 1]++;
    };
    const channels = range(40).map((index) => `c${index}`);
    await Promise.all(channels.map((channel) => b.subscribe(channel, work, { prefetch: 10 })));
    for (const channel of channels) for (const body of range(10)) a.post(channel, body);
    while (handled < 400) {
      await new Promise(setImmediate);
      handledIn.push(0);
    }
    // Each takes at least 1 ms, so a slow machine only lowers this.
    expect(Math.max(...handledIn)).toBeLessThanOrEqual(10);
  });

  test("a busy handler does not starve a loop of the same client", async () => {
    const { a, b } = await startPair(transport);
    for (const body of range(1000)) a.post("slow", body);
    for (const body of range(1000)) a.post("quick", body);
    await a.confirm();
    let slow = 0;
    await b.subscribe("slow", () => void (block(2), slow++), { prefetch: 1000 });
    for await (const { body } of await b.subscribe("quick", { prefetch: 1000 }))
      if (body === 999) break;
    expect(slow).toBeLessThan(1000);
  });

  test.each(["handler", "loop"])(
    "after many quick messages, one that expires during a %s's work is not handed over",
    async (kind) => {
      const { a, b } = await startPair(transport);
      // Each length puts the last message at another place among those that share a clock reading.
      for (const extra of range(8)) {
        for (let count = 0; count < 2000 + extra; count++) a.post(`c${extra}`, "quick");
        a.post(`c${extra}`, "blocks");
      }
      const seen = new Set<unknown>();
      for (const extra of range(8)) {
        const work = ({ body }) => {
          seen.add(body);
          if (body === "blocks") block(120);
        };
        await a.send(`c${extra}`, "expires", { ttlMs: 100 });
        const options = { prefetch: 3000 };
        if (kind === "handler") await b.subscribe(`c${extra}`, work, options);
        else
          void b.subscribe(`c${extra}`, options).then(async (messages) => {
            for await (const message of messages) work(message);
          });
        await statsReach(a, { expired: extra + 1 });
      }
      expect([...seen]).toEqual(["quick", "blocks"]);
    },
  );

  test("requests that are made together time out each on its own", async () => {
    const { a, b } = await startPair(transport);
    const finish = gate();
    await b.respond("work", (body) => (body === "slow" ? finish.opened.then(() => body) : body));
    const controller = new AbortController();
    const aborted = a.request("work", "slow", { timeoutMs: 50, signal: controller.signal });
    controller.abort();
    const short = range(2).map(() => a.request("work", "slow", { timeoutMs: 50 }));
    const long = a.request("work", "slow", { timeoutMs: 60_000 });
    await expect(aborted).rejects.toMatchObject({ name: "AbortError" });
    await Promise.all(short.map((request) => expectError(request, "TIMEOUT")));
    finish.open();
    expect(await long).toBe("slow");
  });
});
