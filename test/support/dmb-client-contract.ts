import { expect, test } from "vitest";
import { channelsClient } from "./dmb";
import { expectError, range } from "./messages";

/** What ChannelsClient does against any DMB server. `start` gives a fresh one's data port. */
export function testClientContract(start: () => Promise<number>) {
  const pair = async () => {
    const port = await start();
    return [channelsClient({ port }), channelsClient({ port })];
  };

  test("messages arrive equal and in order, one to each waiter", async () => {
    const [a, b] = await pair();
    const subscriber = b.newSubscriberId();
    expect(subscriber).toMatch(/^sub_id_[0-9a-f]+_[0-9a-f]{32}$/);
    await b.subscribe("jobs", subscriber);
    const rich = { text: "é😀", bytes: Buffer.of(0, 255), list: [1.5, null, { deep: true }] };
    const bodies = [rich, {}, ...range(20).map((n) => ({ n }))];
    const received = Promise.all(bodies.map(() => b.receive(subscriber)));
    for (const body of bodies) await a.send("jobs", body);
    expect(await received).toEqual(bodies);
    await a.send("jobs", { last: true }, { acknowledge: false, ttlMs: Infinity });
    expect(await b.receive(subscriber)).toEqual({ last: true });
  });

  test("after unsubscribing, messages wait for the next subscriber", async () => {
    const [a, b] = await pair();
    await a.subscribe("p!1");
    await expectError(b.subscribe("p!1"), "REMOTE_ERROR");
    await a.unsubscribe("p!1");
    await expectError(a.unsubscribe("p!1"), "REMOTE_ERROR", /unsubscribe/);
    await a.send("p!1", { n: 1 });
    await b.subscribe("p!1");
    expect(await b.receive("p!1")).toEqual({ n: 1 });
  });

  test("a group reaches its members, until they are discarded", async () => {
    const [a, b] = await pair();
    const [first, second] = [b.newChannel(), b.newChannel()];
    expect(first).toContain(`specific.${b.routingId}!`);
    for (const channel of [first, second]) {
      await b.subscribe(channel);
      await a.groupAdd("room", channel, { ttlMs: Infinity });
    }
    await a.groupSend("room", { n: 1 });
    await a.groupDiscard("room", second);
    await a.groupSend("room", { n: 2 });
    await a.send(second, { n: 3 });
    expect([await b.receive(first), await b.receive(first)]).toEqual([{ n: 1 }, { n: 2 }]);
    expect([await b.receive(second), await b.receive(second)]).toEqual([{ n: 1 }, { n: 3 }]);
  });

  test("flushAll removes messages and groups", async () => {
    const [a] = await pair();
    await a.groupAdd("room", "jobs");
    await a.send("jobs", { n: 1 });
    await a.flushAll();
    await a.groupSend("room", { n: 2 });
    await a.send("jobs", { n: 3 });
    await a.subscribe("jobs");
    expect(await a.receive("jobs")).toEqual({ n: 3 });
  });

  test("stop ends receivers, finishes sends and frees its channels", async () => {
    const [a, b] = await pair();
    await a.subscribe("p!1");
    const waiting = expectError(a.receive("p!1"), "CLOSED");
    await Promise.all([a.send("jobs", { n: 1 }, { acknowledge: false }), a.stop(), waiting]);
    await expectError(a.send("jobs", {}), "CLOSED");
    await b.subscribe("p!1");
    await b.subscribe("jobs");
    expect(await b.receive("jobs")).toEqual({ n: 1 });
  });
}
