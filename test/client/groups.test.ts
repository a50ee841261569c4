import { describe, expect, test } from "vitest";
import { eventually, expectCountersToAddUp, TRANSPORTS } from "../support/brokers";
import { collect, range, reader, receiveBodies, startPair, statsReach } from "../support/messages";

describe.each(TRANSPORTS)("over %s", (transport) => {
  test("each member gets each message once, in order", async () => {
    const { a, b } = await startPair(transport);
    const inboxes = [];
    for (const client of [a, b, b]) {
      const inbox = client.newChannel();
      await client.groupAdd("room", inbox);
      await client.groupAdd("room", inbox);
      inboxes.push(await collect(client, inbox));
    }
    for (const body of range(1000)) a.groupPost("room", body);
    await a.confirm();
    await statsReach(a, { accepted: 3000, consumed: 3000 });
    for (const bodies of inboxes) expect(bodies).toEqual(range(1000));
  });

  test("a full member misses the message while the others get it", async () => {
    const { a } = await startPair(transport, { channels: [{ match: "small", capacity: 1 }] });
    await a.groupAdd("room", "small");
    await a.groupAdd("room", "large");
    await a.groupSend("room", 0);
    await a.groupSend("room", 1);
    expect(await a.stats()).toMatchObject({ missed: 1, queued: 3 });
    expect(await receiveBodies(a, "large", 2)).toEqual([0, 1]);
    expect(await a.receive("small")).toMatchObject({ body: 0, channel: "small", group: "room" });
    await expectCountersToAddUp(a);
  });

  test("members are listed as they were named, and can be discarded", async () => {
    const { a } = await startPair(transport);
    const names = ["plain", "é".repeat(127), "\ufeffmarked"];
    for (const name of names) await a.groupAdd("room", name);
    expect((await a.groupMembers("room")).sort()).toEqual(names);
    for (const name of [...names, "stranger"]) await a.groupDiscard("room", name);
    expect(await a.groupMembers("room")).toEqual([]);
    await a.groupSend("room", "to nobody");
    expect(await a.stats()).toMatchObject({ groups: 0, unheard: 1, accepted: 0 });
  });

  test("memberships expire, but a client's own last unless it gave a ttlMs", async () => {
    const { a } = await startPair(transport, { groupTtlMs: 100 });
    const own = a.newChannel();
    await Promise.all([
      a.groupAdd("room", own),
      a.groupAdd("room", "renewed"),
      a.groupAdd("room", "renewed", { ttlMs: Infinity }),
      a.groupAdd("room", "shared"),
      a.groupAdd("room", a.newChannel(), { ttlMs: 300 }),
    ]);
    await eventually(async () =>
      expect((await a.groupMembers("room")).sort()).toEqual(["renewed", own]),
    );
  });

  test("a group send takes a ttlMs and a signal", async () => {
    const { a } = await startPair(transport);
    await a.groupAdd("room", "inbox");
    await expect(a.groupSend("room", 0, { signal: AbortSignal.abort("no") })).rejects.toBe("no");
    a.groupPost("room", 1, { ttlMs: 20 });
    await a.groupSend("room", 2, { ttlMs: 20 });
    await statsReach(a, { accepted: 2, expired: 2 });
  });

  test("subscribeGroup hears a name or a prefix, each subscriber in full", async () => {
    const { a, b } = await startPair(transport);
    const heard: unknown[] = [];
    const prefixed = await b.subscribeGroup("prices.*", ({ group }) => void heard.push(group));
    const exact = await b.subscribeGroup("prices.tin");
    for (const group of ["prices.gold", "prices", "prices.tinsel", "prices.tin"])
      await a.groupSend(group, group);
    expect(await reader(exact)()).toMatchObject({ body: "prices.tin", group: "prices.tin" });
    await eventually(() => expect(heard).toEqual(["prices.gold", "prices.tinsel", "prices.tin"]));

    await Promise.all([prefixed.unsubscribe(), exact.unsubscribe()]);
    await statsReach(a, { groups: 0, channels: 0, memberships: 0, subscriptions: 0 });
    await expectCountersToAddUp(a);
  });
});
