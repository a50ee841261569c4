import { connect } from "headrace";
import { expect, test } from "vitest";
import { closing, eventually } from "../support/brokers";
import { collect, expectError, range, statsReach } from "../support/messages";
import { startBrokers, startNats, startThree, startTwo, watchNats } from "../support/nats";
import { freePorts } from "../support/ports";
import { startProxy } from "../support/proxy";

async function join(client, group: string) {
  const channel = client.newChannel();
  const bodies = await collect(client, channel);
  await client.groupAdd(group, channel);
  return { channel, bodies };
}

test("on three brokers and three NATS nodes, groups, process channels and requests cross", async () => {
  const { a, b, c } = await startThree();
  const members = await Promise.all([a, b, b, c].map((client) => join(client, "prices.eu")));
  const heard = [];
  await c.subscribeGroup("prices.*", ({ group, body }) => heard.push([group, body]));
  for (const client of [a, b, c]) {
    expect((await client.groupMembers("prices.eu")).sort()).toEqual(
      members.map(({ channel }) => channel).sort(),
    );
  }

  const count = 20_000;
  await Promise.all(
    [a, b].map(async (client, sender) => {
      for (const index of range(count)) {
        if (!client.groupPost("prices.eu", [sender, index])) await client.confirm();
      }
    }),
  );
  for (const { bodies } of members) {
    await eventually(() => expect(bodies.length).toBe(2 * count));
    for (const sender of [0, 1]) {
      expect(bodies.filter(([from]) => from === sender).map(([, index]) => index)).toEqual(
        range(count),
      );
    }
  }
  await a.groupSend("prices.us", "last");
  await eventually(() => expect(heard.at(-1)).toEqual(["prices.us", "last"]));
  expect(heard.length).toBe(2 * count + 1);

  const inbox = c.newChannel();
  await Promise.all([a.send(inbox, 1), a.send(inbox, 2), b.groupAdd("news", inbox)]);
  expect(await a.groupMembers("news")).toEqual([inbox]);
  await a.groupSend("news", 3);
  for (const body of [1, 2, 3]) expect((await c.receive(inbox)).body).toBe(body);
  await a.groupDiscard("news", inbox);
  expect(await b.groupMembers("news")).toEqual([]);

  await c.respond("where", () => "c");
  await a.groupMembers("news");
  expect(await a.request("where", null)).toBe("c");
  await a.respond("where", () => "a");
  expect(await a.request("where", null)).toBe("a");
});

test("a group send crosses only to brokers with members, in whole batches", async () => {
  const nats = await startNats();
  const [first, second, third] = await startBrokers([nats.url, nats.url, nats.url]);
  const sender = await first.client();
  const { bodies } = await join(await second.client(), "room");
  const watcher = await watchNats(nats.url);
  const sizes = [];
  watcher.subscribe("headrace.peer.*", { callback: (_, { data }) => sizes.push(data.length) });
  await watcher.flush();

  for (const index of range(1000)) sender.groupPost(index % 2 ? "room" : "hall", index);
  await eventually(() => expect(bodies).toEqual(range(500).map((index) => 2 * index + 1)));
  await watcher.flush();
  // The smaller ones are receipts.
  expect(sizes.filter((size) => size > 200).length).toBe(1);
  await sender.groupMembers("room");
  expect(await third.broker.stats()).toMatchObject({ accepted: 0, unheard: 0 });
});

test("a busy group with only local members stays off NATS, and a member that joins misses nothing", async () => {
  const { nats, brokers, a, b } = await startTwo({}, {}, [
    "--http_port",
    `${(await freePorts(1))[0]}`,
  ]);
  const body = (index: number) => [index, "x".repeat(10_000)];
  const natsBytes = async () => (await (await fetch(`${nats.monitor()}/varz`)).json()).in_bytes;
  let sent = 0;
  const keptBack = async () => {
    const before = await natsBytes();
    for (const group of ["room", "hall"]) await a.groupSend(group, body(sent++));
    await a.groupMembers("room");
    return (await natsBytes()) - before < 10_000;
  };

  for (const round of range(5)) {
    await eventually(async () => expect(await keptBack()).toBe(true));
    const { channel, bodies } = await join(b, "room");
    await b.groupAdd("elsewhere", channel);
    const first = sent;
    for (const group of ["room", round % 2 ? "room" : "elsewhere", "room"]) {
      await a.groupSend(group, body(sent++));
    }
    if (round === 4) await brokers[0].broker.close();
    const numbers = () => bodies.map(([index]) => index).filter((index) => index >= first);
    await eventually(() => expect(numbers()).toEqual([first, first + 1, first + 2]));
    await Promise.all(["room", "elsewhere"].map((group) => b.groupDiscard(group, channel)));
  }
});

test("every legal name crosses as it is", async () => {
  const { a, b } = await startTwo();
  const names = [
    "a",
    "a.",
    ".a",
    ".",
    "a..b",
    "a.b",
    "a b",
    ">",
    "a.>",
    "%",
    "a.%",
    "%2e",
    "é",
    "😀",
    "\ufeffa",
    "$SYS",
    "é".repeat(127),
    ".".repeat(255),
  ];
  const members = await Promise.all(names.map((name) => join(b, name)));
  const heard = [];
  await b.subscribeGroup("a.*", ({ group }) => heard.push(group));
  await b.subscribeGroup("a *", ({ group }) => heard.push(group));
  for (const name of names) await b.respond(name, () => name);

  for (const name of names) await a.groupSend(name, name);
  expect(await Promise.all(names.map((name) => a.request(name, null)))).toEqual(names);
  await eventually(() =>
    expect(members.map(({ bodies }) => bodies)).toEqual(names.map((name) => [name])),
  );
  await eventually(() => expect(heard.sort()).toEqual(["a b", "a.", "a.%", "a..b", "a.>", "a.b"]));
});

test("what is over NATS's payload limit is carried in parts, except a request", async () => {
  const { a, b } = await startTwo();
  const large = Buffer.alloc(3_500_000, "0123456789abcdefg");
  const { channel, bodies } = await join(b, "room");
  await b.subscribeGroup("*", () => {});
  await a.groupSend("room", large);
  await a.send(channel, large);
  await eventually(() => expect(bodies.map((body) => large.equals(body))).toEqual([true, true]));

  await b.respond("large", () => large);
  expect(large.equals(await a.request("large", null))).toBe(true);
  await expectError(a.request("large", large), "MESSAGE_TOO_LARGE", "max_payload");
});

test("a client can be reached from another broker as soon as it has connected", async () => {
  const { a, brokers } = await startTwo();
  for (const index of range(100)) {
    const client = await (index % 2 ? brokers[1].client() : brokers[1].broker.connect());
    await a.send(client.newChannel(), index);
  }
  expect(await brokers[1].broker.stats()).toMatchObject({ accepted: 100 });
});

test("a full process channel on another broker refuses, or makes its sender wait", async () => {
  const { a, b, brokers } = await startTwo({}, { capacity: 2 });
  const inbox = b.newChannel();
  const outcomes = await Promise.allSettled(range(3).map((body) => a.send(inbox, body)));
  expect(outcomes.map(({ reason }) => reason?.code)).toEqual([
    undefined,
    undefined,
    "CHANNEL_FULL",
  ]);

  const giveUp = new AbortController();
  const cancelled = a.send(inbox, "cancelled", { wait: true, signal: giveUp.signal });
  await statsReach(brokers[1].broker, { waiting: 1 });
  giveUp.abort("enough");
  await expect(cancelled).rejects.toBe("enough");

  for (const body of range(50, 2)) a.post(inbox, body);
  const bodies = await collect(b, inbox);
  await a.confirm();
  await eventually(() => expect(bodies).toEqual(range(52)));
});

test("a send to a client that has gone is kept until it expires, as on one broker", async () => {
  const { a, b, brokers } = await startTwo();
  const inbox = b.newChannel();
  await b.close();
  await a.groupMembers("any");
  await a.send(inbox, 1, { ttlMs: 20 });
  await statsReach(brokers[1].broker, { expired: 1 });
  await brokers[1].broker.close();
  await a.groupMembers("any");
  await a.send(inbox, 2, { ttlMs: 20 });
  await statsReach(brokers[0].broker, { expired: 1 });
});

test("a client that returns after its grace period finds what other brokers did meanwhile", async () => {
  const { a, brokers } = await startTwo({}, { graceMs: 50 });
  const proxy = await startProxy(brokers[1].url);
  const far = closing(await connect(proxy.url, { timeoutMs: 30_000 }));
  const { channel, bodies } = await join(far, "old");
  proxy.sever();
  await statsReach(brokers[1].broker, { clients: 1 });
  await a.groupMembers("any");
  await a.groupDiscard("old", channel);
  await a.groupAdd("new", channel);
  await a.send(channel, "meanwhile");
  proxy.mend();
  await eventually(() => expect(bodies).toEqual(["meanwhile"]));
  await far.stats();
  await a.groupSend("old", "old");
  await a.groupSend("new", "new");
  await eventually(() => expect(bodies).toEqual(["meanwhile", "new"]));
});

test("purgeAll reaches every broker", async () => {
  const { a, b } = await startTwo();
  await Promise.all([a.send("local", 1), b.send("local", 2), b.groupAdd("room", b.newChannel())]);
  expect(await a.purgeAll()).toBe(2);
  expect(await b.groupMembers("room")).toEqual([]);
});

test("clusters of different names on one NATS hear nothing of each other", async () => {
  const nats = await startNats();
  const [[red], [blue]] = await Promise.all(
    ["red", "blue"].map((name) => startBrokers([nats.url], { name, channels: ["jobs"] })),
  );
  const [a, b] = [await red.client(), await blue.client()];
  await b.respond("add", () => 0);
  await join(b, "room");
  await b.send("jobs", "blue");
  await a.send("jobs", "red");
  expect(await a.groupMembers("room")).toEqual([]);
  await expectError(a.request("add", null), "NO_RESPONDER");
  expect((await a.receive("jobs")).body).toBe("red");
});
