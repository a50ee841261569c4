import { type BrokerOptions, connect, type Message } from "headrace";
import { expect, test } from "vitest";
import { closing, eventually } from "../support/brokers";
import { newDataDir, open, peekAll } from "../support/durability";
import { gate, range, receiveBodies, statsReach } from "../support/messages";

const HOUR_MS = 3_600_000;

test("a restart keeps a pause, lanes and priorities, and then a resume", async () => {
  const dataDir = newDataDir();
  const first = await open(dataDir);
  await first.client.pause("empty");
  await first.client.pause("jobs");
  for (const body of ["a1", "a2", "b1"]) await first.client.send("jobs", body, { lane: body[0] });
  await first.client.send("jobs", "urgent", { priority: 4 });
  await first.broker.close();

  const second = await open(dataDir);
  const { channels } = await second.client.listChannels();
  expect(channels.map(({ paused }) => paused)).toEqual([true, true]);
  await second.client.resume("empty");
  await second.client.resume("jobs");
  await second.broker.close();

  const { client } = await open(dataDir);
  expect((await client.listChannels()).channels).toMatchObject([{ lanes: 2, paused: false }]);
  expect(await receiveBodies(client, "jobs", 4)).toEqual(["urgent", "a1", "b1", "a2"]);
});

test("lanes take their turns through restarts that come before a round is over", async () => {
  const dataDir = newDataDir();
  const options: BrokerOptions = { channels: [{ match: "jobs", concurrency: 1 }] };
  const first = await open(dataDir, options);
  for (const lane of "abcde")
    for (const n of range(3)) first.client.post("jobs", `${lane}${n}`, { lane });
  await first.client.confirm();
  await first.broker.close();

  const started: string[] = [];
  while (started.length < 12) {
    const { broker, client } = await open(dataDir, options);
    started.push(...(await receiveBodies(client, "jobs", 2)));
    await client.close();
    await broker.close();
  }
  expect(started.join(" ")).toBe("a0 b0 c0 d0 e0 a1 b1 c1 d1 e1 a2 b2");
});

test("a restart keeps the starts that count against a channel's rate and a lane's", async () => {
  const dataDir = newDataDir();
  const [rate, lanes] = [{ max: 2, perMs: HOUR_MS }, { rate: { max: 1, perMs: HOUR_MS } }];
  const options: BrokerOptions = { channels: [{ match: "jobs", rate, lanes }] };
  const first = await open(dataDir, options);
  await first.client.send("jobs", "a1", { lane: "a" });
  await first.client.receive("jobs");
  await first.broker.close();

  const { client } = await open(dataDir, options);
  for (const body of ["a2", "b1", "c1"]) await client.send("jobs", body, { lane: body[0] });
  expect((await peekAll(client, "jobs"))[0].heldBackBy).toBe("lanes.rate");
  expect(await receiveBodies(client, "jobs", 1)).toEqual(["b1"]);
  expect((await client.listChannels()).channels).toMatchObject([
    { heldBack: 2, heldBackBy: "rate" },
  ]);
});

test("through a restart, an ordered lane waits for a running job and a deferred one", async () => {
  const dataDir = newDataDir();
  const options: BrokerOptions = { channels: [{ match: "jobs", lanes: { concurrency: 1 } }] };
  const first = await open(dataDir, options);
  for (const body of ["a1", "a2", "b1", "b2"])
    await first.client.send("jobs", body, { lane: body[0] });
  const worker = closing(await connect(first.url));
  const started: string[] = [];
  const { open: finish, opened: finished } = gate();
  const handler = ({ body, defer }: Message) => {
    started.push(body);
    return body === "b1" ? defer(HOUR_MS) : finished;
  };
  await worker.subscribe("jobs", handler, { ack: true, concurrency: 10 });
  await statsReach(first.client, { inFlight: 1, delayed: 1 });
  await first.broker.close({ timeoutMs: 0 });

  const { client } = await open(dataDir, { ...options, listen: first.url });
  await eventually(async () =>
    expect((await client.listChannels()).channels).toMatchObject([
      { subscribers: 1, inFlight: 1, heldBack: 2 },
    ]),
  );
  finish();
  await statsReach(client, { consumed: 2 });
  expect(started).toEqual(["a1", "b1", "a2"]);
});

test.for([
  { way: "in turn", laneOf: (n: number) => n % 200 },
  { way: "one after another", laneOf: (n: number) => Math.floor(n / 40) },
])("lanes that were filled $way drain in turns from a backlog on disk", async ({ laneOf }) => {
  const dataDir = newDataDir();
  const options = { maxMemoryBytes: 8 * 2 ** 20, sync: "periodic" } as const;
  const first = await open(dataDir, options);
  const padding = "x".repeat(4000);
  for (const n of range(8000)) {
    if (!first.client.post("jobs", { n, padding }, { lane: `t${laneOf(n)}` }) || n % 200 === 0)
      await first.client.confirm();
  }
  await first.client.confirm();
  await first.broker.close();

  const { broker, client } = await open(dataDir, options);
  const seen: number[] = [];
  // One that adapts may be given back, and its lanes would then have had their turns.
  const fixed = { ack: true, prefetch: 1000 };
  await client.subscribe("jobs", ({ body }) => void seen.push(body.n), fixed);
  await statsReach(client, { consumed: 8000 });
  const lanes = range(200).map((lane) => range(8000).filter((n) => laneOf(n) === lane));
  expect(seen).toEqual(range(40).flatMap((turn) => lanes.map((lane) => lane[turn])));
  expect((await broker.stats()).storage!.reads).toBeGreaterThan(0);
});
