// A post may join its channel's run past posts to other channels. Nobody must be able to tell.
import fc from "fast-check";
import { connect } from "headrace";
import { describe, expect, test } from "vitest";
import { closing, eventually, startBroker, TRANSPORTS } from "../support/brokers";
import {
  collect,
  expectError,
  range,
  receiveBodies,
  startPair,
  statsReach,
  warningsOf,
} from "../support/messages";
import { startProxy } from "../support/proxy";

const names = (count: number) => range(count).map((index) => `c${index}`);

describe.each(TRANSPORTS)("over %s", (transport) => {
  test("each channel gets its own posts, whole and in order, whatever their kinds", async () => {
    const { a, b } = await startPair(transport);
    const channels = names(4);
    const received = await Promise.all(channels.map((name) => collect(b, name)));
    const post = fc.record({
      channel: fc.nat(channels.length - 1),
      size: fc.constantFrom(0, 1, 3, 64, 64, 64, 257, 1024, 1025, 30_000),
      isPacked: fc.boolean(),
      ttlMs: fc.constantFrom(undefined, undefined, undefined, 50_000),
    });
    const property = fc.asyncProperty(
      fc.array(post, { maxLength: 300, size: "max" }),
      async (posts) => {
        const expected = channels.map(() => [] as unknown[]);
        posts.forEach(({ channel, size, isPacked, ttlMs }, number) => {
          const text = `${number},`.repeat(size).slice(0, size);
          a.post(channels[channel], isPacked ? text : Buffer.from(text), { ttlMs });
          expected[channel].push(isPacked ? text : { bytes: text });
        });
        await a.confirm();
        await eventually(() => expect(received.flat()).toHaveLength(posts.length));
        const shown = (body) => (Buffer.isBuffer(body) ? { bytes: body.toString() } : body);
        expect(received.map((bodies) => bodies.splice(0).map(shown))).toEqual(expected);
      },
    );
    await fc.assert(property, { seed: 1, numRuns: 25 });
  });

  test.each([
    ["a group post", (client) => client.groupPost("room", "between"), ["first", "between", "last"]],
    ["a send", (client) => client.send("inbox", "between"), ["first", "between", "last"]],
    ["a purge", (client) => client.purge("inbox"), ["last"]],
  ])("a post does not overtake %s", async (_, between, expected) => {
    const { a } = await startPair(transport);
    await a.groupAdd("room", "inbox");
    a.post("inbox", "first");
    const pending = between(a);
    a.post("other", 0);
    a.post("inbox", "last");
    await Promise.all([pending, a.confirm()]);
    expect(await receiveBodies(a, "inbox", expected.length)).toEqual(expected);
  });

  test("a post does not overtake a nack that moves a message to its channel", async () => {
    const { a } = await startPair(transport, {
      channels: [{ match: "jobs", deadLetter: "inbox" }],
    });
    await a.send("jobs", "between");
    const job = await (await a.subscribe("jobs", { ack: true }))[Symbol.asyncIterator]().next();
    a.post("inbox", "first");
    a.post("other", 0);
    job.value.nack({ final: true });
    a.post("inbox", "last");
    expect(await receiveBodies(a, "inbox", 3)).toEqual(["first", "between", "last"]);
  });

  test("each confirm reports the failures of its own posts", async () => {
    const { a } = await startPair(transport, { maxChannels: 1 });
    warningsOf(a);
    await a.send("inbox", 0);
    const postInTurn = (count: number) => {
      for (const number of range(count))
        for (const name of ["extra", "inbox"]) a.post(name, number);
      return expectError(a.confirm(), "BROKER_FULL");
    };
    // A confirm that overlaps another reports that one's failures too.
    const errors = await Promise.all([postInTurn(3), postInTurn(4)]);
    expect(errors.map(({ count }) => count)).toEqual([3, 7]);
    await statsReach(a, { queued: 8 });
  });

  test("posts in turn to a full channel and a free one hold up only the full one", async () => {
    const { a, b } = await startPair(transport, { channels: [{ match: "full", capacity: 2 }] });
    for (const number of range(20)) for (const name of ["full", "free"]) a.post(name, number);
    expect(await receiveBodies(b, "free", 20)).toEqual(range(20));
    expect(await receiveBodies(b, "full", 20)).toEqual(range(20));
    await a.confirm();
  });
});

test("posts in turn to 1,000 channels take little more on the wire than their bodies", async () => {
  const { url } = await startBroker();
  const proxy = await startProxy(url);
  const client = closing(await connect(proxy.url));
  const body = Buffer.alloc(64);
  for (let round = 0; round < 20; round++) for (const name of names(1000)) client.post(name, body);
  await client.confirm();
  // An op for each would add over 40 bytes.
  expect(proxy.sentBytes() / 20_000).toBeLessThan(body.length + 20);
});

test.each([
  { channels: 300, maxMessageBytes: 1024 },
  { channels: 1000, maxMessageBytes: undefined },
  { channels: 10_000, maxMessageBytes: undefined },
])(
  "posts in turn to $channels channels keep their order through cuts (limit: $maxMessageBytes)",
  async ({ channels, maxMessageBytes }) => {
    const { broker, url, client } = await startBroker("tcp", { graceMs: 30_000, maxMessageBytes });
    const proxy = await startProxy(url);
    const sender = closing(await connect(proxy.url, { timeoutMs: 30_000 }));
    const receiver = await client();
    const all = names(channels);
    const received = await Promise.all(all.map((name) => collect(receiver, name)));
    const rounds = Math.ceil(60_000 / channels);
    for (const round of range(rounds)) {
      for (const name of all) sender.post(name, round);
      if (round % Math.ceil(rounds / 3) !== 1) continue;
      await new Promise(setImmediate);
      proxy.cut();
    }
    await sender.confirm();
    await statsReach(broker, { accepted: rounds * channels, consumed: rounds * channels });
    expect(new Set(received.map(String))).toEqual(new Set([String(range(rounds))]));
  },
);

test.each(TRANSPORTS)(
  "over %s, the largest message may end the largest batch",
  async (transport) => {
    const maxMessageBytes = 1024 * 1024;
    const { broker, client } = await startBroker(transport, { maxMessageBytes });
    const sender = await client();
    const all = names(1800);
    let accepted = 0;
    // The bodies before it come ever nearer to the size at which the batch is cut, and then pass it.
    for (let count = 760; count <= 880; count += 8) {
      for (const name of all) sender.post(name, Buffer.alloc(1));
      for (const name of all.slice(0, count)) sender.post(name, Buffer.alloc(1024));
      sender.post("large", Buffer.alloc(maxMessageBytes));
      await sender.confirm();
      accepted += all.length + count + 1;
    }
    await statsReach(broker, { accepted });
  },
);
