import { describe, expect, test } from "vitest";
import { expectCountersToAddUp, TRANSPORTS } from "../support/brokers";
import { range, reader, sendAll, startPair, statsReach } from "../support/messages";

describe.each(TRANSPORTS)("over %s", (transport) => {
  test("listChannels pages through every match once", async () => {
    const { a } = await startPair(transport);
    const names = range(250).map((index) => `jobs.${index}`);
    for (const name of names) for (const channel of [name, `other.${name}`]) a.post(channel, 0);
    const pages = [];
    let cursor;
    do {
      const page = await a.listChannels({ match: "jobs.*", limit: 100, cursor });
      pages.push(page.channels.map(({ name }) => name));
      cursor = page.cursor;
    } while (cursor !== undefined);
    expect(pages.map((page) => page.length)).toEqual([100, 100, 50]);
    expect(pages.flat().sort()).toEqual(names.sort());
    expect((await a.listChannels()).channels).toHaveLength(500);
  });

  test("listChannels describes a channel", async () => {
    const { a } = await startPair(transport);
    await sendAll(
      a,
      "jobs",
      range(5).map(() => new Uint8Array(10)),
    );
    await a.send("jobs2", 0);
    await a.subscribe("jobs", { prefetch: 2 });
    await statsReach(a, { inFlight: 2 });
    const row = { name: "jobs", depth: 5, inFlight: 2, bytes: 50, subscribers: 1 };
    expect(await a.listChannels({ match: "jobs" })).toEqual({
      channels: [{ ...row, oldestAgeMs: expect.any(Number) }],
    });
  });

  test("a delayed message is counted, and gives its channel no age", async () => {
    const { a } = await startPair(transport);
    await a.send("jobs", 0);
    await a.subscribe("jobs", (message) => message.nack({ delayMs: 3_600_000 }), { ack: true });
    await statsReach(a, { delayed: 1 });
    const { channels } = await a.listChannels();
    expect(channels).toMatchObject([{ depth: 1, delayed: 1, oldestAgeMs: 0 }]);
  });

  test.each(["purge", "purgeAll"])(
    "%s empties buffers too, and subscriptions stay",
    async (way) => {
      const { a } = await startPair(transport);
      const next = reader(await a.subscribe("jobs", { prefetch: 3 }));
      await sendAll(a, "jobs", range(10));
      await statsReach(a, { inFlight: 3 });
      expect(await (way === "purge" ? a.purge("jobs") : a.purgeAll())).toBe(10);
      await a.send("jobs", "after");
      expect((await next()).body).toBe("after");
      await statsReach(a, { purged: 10, consumed: 1, inFlight: 0 });
    },
  );

  test("purgeAll removes groups, and can be limited to a prefix", async () => {
    const { a } = await startPair(transport);
    for (const name of ["test.1", "kept"])
      await Promise.all([a.groupAdd(name, name), a.send(name, 0)]);
    expect(await a.purgeAll({ match: "test.*" })).toBe(1);
    expect(await a.stats()).toMatchObject({ groups: 1, queued: 1 });
    expect([await a.purgeAll(), await a.purge("absent")]).toEqual([1, 0]);
    expect(await a.stats()).toMatchObject({ groups: 0, queued: 0 });
  });

  test("stats count every fate, and add up", async () => {
    const channels = [{ match: "latest", capacity: 1, overflow: "dropOldest" as const }];
    const { a, broker } = await startPair(transport, { channels });
    await sendAll(a, "jobs", range(4));
    await a.receive("jobs");
    await a.subscribe("jobs", { prefetch: 1 });
    await sendAll(a, "latest", range(2));
    await a.purge("latest");
    await a.send("brief", 0, { ttlMs: 1 });
    const expected = {
      clients: 2,
      accepted: 7,
      queued: 2,
      inFlight: 1,
      consumed: 1,
      expired: 1,
      dropped: 1,
      purged: 1,
    };
    await statsReach(a, expected);
    expect(await broker.stats()).toMatchObject(expected);
    await expectCountersToAddUp(broker);
  });
});

test("listGroups pages through the groups that match", async () => {
  const { a } = await startPair("tcp");
  await Promise.all(range(5).map((index) => a.groupAdd(`room.${index}`, "first")));
  await Promise.all([a.groupAdd("room.0", "second"), a.groupAdd("other", "first")]);
  const first = await a.listGroups({ match: "room.*", limit: 3 });
  const second = await a.listGroups({ match: "room.*", limit: 3, cursor: first.cursor });
  expect([first.groups.length, second.cursor]).toEqual([3, undefined]);
  expect([...first.groups, ...second.groups]).toEqual(
    range(5).map((index) => ({ name: `room.${index}`, members: index === 0 ? 2 : 1 })),
  );
});
