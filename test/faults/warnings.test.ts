import type { Broker, BrokerWarning } from "headrace";
import { expect, onTestFinished, test, vi } from "vitest";
import { eventually, startBroker } from "../support/brokers";
import { dataPeer, startDmb } from "../support/dmb";
import { range, statsReach } from "../support/messages";
import { runNode } from "../support/processes";

function heard(broker: Broker) {
  const warnings: BrokerWarning[] = [];
  broker.on("warning", (warning) => warnings.push(warning));
  const first = (kind: string) =>
    eventually(() => {
      const found = warnings.find((warning) => warning.kind === kind);
      expect(found, kind).toBeInstanceOf(Error);
      return found!;
    });
  return { warnings, first };
}

test("drops, refusals and expiry are counted, and full channels named", async () => {
  const { broker, client } = await startBroker("tcp", {
    channels: [
      { match: "latest", capacity: 1, overflow: "dropOldest" },
      { match: "big\u202e", maxBytes: 100 },
    ],
  });
  const sender = await client();
  await sender.send("roomy", 1);
  await sender.pause("brief");
  await sender.send("brief", 1, { ttlMs: 1 });
  for (const n of range(4)) await sender.send("latest", n);
  await Promise.allSettled(range(3).map(() => sender.send("big\u202e", Buffer.alloc(95))));
  await statsReach(broker, { expired: 1 });

  const { first, warnings } = heard(broker);
  expect(await first("dropped")).toMatchObject({ name: "HeadraceWarning", count: 3 });
  expect(await first("expired")).toMatchObject({
    count: 1,
    channels: ["brief"],
    message: expect.stringContaining('Paused or held back by a limit: "brief"'),
  });
  const refused = await first("refused");
  expect([refused.count, refused.channels.toSorted()]).toEqual([2, ["big\u202e", "latest"]]);
  expect(refused.message).toMatch(/^Messages refused: 2\. Full or nearly full: .*"big\\u202e"/);
  await broker.close();
  expect(warnings.filter(({ kind }) => kind !== "clientsLost")).toHaveLength(3);
});

test("a kind repeats after 10 s at the soonest, and closing reports the rest", async () => {
  const { broker, client } = await startBroker("embedded", { capacity: 1 });
  const sender = await client();
  await sender.send("full", 0);
  const clock = vi.spyOn(performance, "now").mockReturnValue(Math.ceil(performance.now()));
  onTestFinished(() => clock.mockRestore());
  const advance = (ms: number) => clock.mockReturnValue(performance.now() + ms);
  const { first, warnings } = heard(broker);
  const single = vi.fn();
  const removed = vi.fn();
  broker.once("warning", single).on("warning", removed).off("warning", removed);
  const refuse = (count: number) =>
    Promise.allSettled(range(count).map((n) => sender.send("full", n)));
  const counts = () => warnings.filter(({ kind }) => kind === "refused").map(({ count }) => count);

  await refuse(1);
  await first("refused");
  await refuse(2);
  advance(9999);
  // Another kind's warning shows that the broker has looked since.
  await sender.send("brief", 0, { ttlMs: 1 });
  await first("expired");
  expect(counts()).toEqual([1]);
  advance(1);
  await eventually(() => expect(counts()).toEqual([1, 2]));
  await refuse(3);
  await broker.close();
  expect(counts()).toEqual([1, 2, 3]);
  expect([single.mock.calls.length, removed.mock.calls.length]).toEqual([1, 0]);
});

test("a consumer that is behind is named, beyond the first page too, and one that is held back is not", async () => {
  const { broker, client } = await startBroker("embedded", {
    channels: [{ match: "limited", rate: { max: 1, perMs: 3_600_000 } }],
  });
  const user = await client();
  for (const n of range(1200)) user.post(`unattended${n}`, n);
  await user.pause("paused");
  for (const channel of ["paused", "limited"]) {
    await user.subscribe(channel, () => {});
    for (const n of range(3)) await user.send(channel, n);
  }
  for (const channel of ["behind", "busy", "later"])
    await user.subscribe(channel, { ack: true, prefetch: 1 });
  for (const channel of ["behind", "behind", "behind", "busy", "later"])
    await user.send(channel, 0);
  for (const channel of ["behind", "later"]) await user.send(channel, 0, { delayMs: 3_600_000 });
  expect(await heard(broker).first("slowConsumer")).toMatchObject({
    count: 1,
    channels: ["behind"],
    message: expect.stringContaining('"behind" holds 3'),
  });
});

test("a killed client is reported", async () => {
  const { broker, url } = await startBroker("tcp", { graceMs: 0 });
  const { first } = heard(broker);
  const { child } = runNode(["-e", `require("headrace").connect("${url}")`]);
  await statsReach(broker, { clients: 1 });
  child.kill("SIGKILL");
  expect(await first("clientsLost")).toMatchObject({ count: 1 });
});

test("DMB's faults reach listeners, and without one each kind is printed once", async () => {
  const printed = vi.spyOn(process, "emitWarning").mockImplementation(() => {});
  onTestFinished(() => printed.mockRestore());
  const { broker, port } = await startDmb();
  const peer = dataPeer(port);
  const misspeak = () => peer.ask("NONSENSE", "name");
  await misspeak();
  await misspeak();
  expect(printed.mock.calls).toEqual([
    [expect.stringMatching(/^DMB, malformed/), "HeadraceWarning"],
  ]);

  const { first, warnings } = heard(broker);
  expect(await first("dmb.malformed")).toMatchObject({ count: 2 });
  for (let n = 0; n < 3; n++) await misspeak();
  await broker.close();
  expect(warnings.map(({ count }) => count)).toEqual([2, 3]);
  expect(printed).toHaveBeenCalledOnce();
});

test.each([
  ["no listener prints nothing", "", ""],
  [
    "a listener does not outlive close",
    `broker.on("warning", (w) => console.log(w.kind));`,
    "refused\n",
  ],
])("%s", async (_, listen, stdout) => {
  const script = `
    require("headrace").Broker.start({ capacity: 1 }).then(async (broker) => {
      ${listen}
      const client = await broker.connect();
      await Promise.allSettled([client.send("a", 1), client.send("a", 2)]);
      await broker.health();
      await broker.close();
      broker.on("warning", () => {});
    });`;
  expect(await runNode(["-e", script]).exited).toMatchObject({ code: 0, stdout, stderr: "" });
});
