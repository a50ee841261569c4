import type { Client } from "headrace";
import { expect, test } from "vitest";
import { commandRig, HOSTILE, jsonLines } from "../support/cli";
import { range, statsReach } from "../support/messages";

const ISO_TIME = expect.stringMatching(/^\d{4}-\d\d-\d\dT.*Z$/);

async function fail(client: Client, channel: string, bodies: unknown[], reason = "no") {
  const { deadLettered } = await client.stats();
  for (const body of bodies) await client.send(channel, body);
  const worker = await client.subscribe(channel, (job) => job.nack({ final: true, reason }), {
    ack: true,
  });
  await statsReach(client, { deadLettered: deadLettered + bodies.length });
  await worker.unsubscribe();
}

test("peek and --envelope show why a job failed, and users' text stays text", async () => {
  const { client, finish } = await commandRig({
    channels: [{ match: "jobs*", deadLetter: "failed" }],
  });
  await fail(client, "jobs\u202e", [[HOSTILE, Buffer.from([255])]], HOSTILE);
  const body = [HOSTILE, { $bytes: "/w==" }];
  const failure = {
    channel: "jobs\u202e",
    reason: "final",
    error: HOSTILE,
    deliveries: 1,
    at: ISO_TIME,
  };
  const peeked = await finish("peek", "failed");
  const taken = await finish("receive", "failed", "--envelope", "--count=1");
  expect(peeked.stdout + taken.stdout).toMatch(/^[ -~\n]+$/);
  expect(jsonLines(peeked.stdout)).toEqual([
    { state: "queued", deliveries: 0, dueAt: null, failure, body },
  ]);
  expect(jsonLines(taken.stdout)).toMatchObject([{ failure, body }]);
});

test("peek reads more than a page, stops at --count, and takes nothing", async () => {
  const { client, finish, depth } = await commandRig();
  for (const n of range(2500)) client.post("jobs", n);
  await client.confirm();
  const bodies = async (...args: string[]) =>
    jsonLines((await finish("peek", ...args)).stdout).map(({ body }) => body);
  expect(await Promise.all([bodies("jobs"), bodies("jobs", "--count=1001")])).toEqual([
    range(2500),
    range(1001),
  ]);
  expect(await finish("peek", "empty")).toMatchObject({ code: 0, stdout: "", stderr: "" });
  expect(await depth("jobs")).toBe(2500);
});

test("redrive moves dead letters, and fails if it leaves any that it was to move", async () => {
  const { client, finish, drain } = await commandRig({
    channels: [
      { match: "jobs", deadLetter: "failed" },
      { match: "small", capacity: 1 },
    ],
  });
  await fail(client, "jobs", [1, 2, 3, 4]);
  await client.send("failed", "never failed");
  expect(await finish("redrive", "failed", "--count=1", "--json")).toMatchObject({
    code: 0,
    stdout: '{"moved":1}\n',
  });
  expect(await finish("redrive", "failed", "--to=small")).toMatchObject({
    code: 1,
    stdout: "Moved 1 message.\n",
    stderr: 'headrace: Left 3 messages in "failed". "small" has no room.\n',
  });
  expect(await finish("redrive", "failed")).toMatchObject({
    code: 1,
    stdout: "Moved 2 messages.\n",
    stderr: expect.stringMatching(/Left 1 message .* --to/),
  });
  expect([await drain("jobs"), await drain("small")]).toEqual([[1, 3, 4], [2]]);
});

test("send --delay and --key make jobs, which channels, stats and top count", async () => {
  const { client, feed, finish } = await commandRig();
  await client.subscribe("jobs", { ack: true });
  const sentAt = Date.now();
  await feed("a\nb\n", "send", "jobs", "--delay=30d");
  const keyed = () => finish("send", "jobs", "c", "--delay=30d", "--key=k\x1b");
  expect([await keyed(), await keyed()]).toMatchObject([
    { code: 0, stderr: "" },
    { code: 0, stderr: 'headrace: the key "k\\u001b" is in use, so nothing was queued.\n' },
  ]);
  const [peeked, channels, stats, top] = await Promise.all(
    [["peek", "jobs"], ["channels"], ["stats"], ["top", "--count=1"]].map(
      async (args) => (await finish(...args)).stdout,
    ),
  );
  const jobs = jsonLines(peeked);
  expect(jobs).toMatchObject(["a", "b", "c"].map((body) => ({ body, state: "delayed" })));
  for (const { dueAt } of jobs) expect((Date.parse(dueAt) - sentAt) / 86_400_000).toBeCloseTo(30);
  expect(channels).toMatch(/^DEPTH {2}IN FLIGHT .*\n +3 +0 .* - {2}jobs\n$/);
  expect(stats).toMatch(/ 3 {2}delayed\n[^]* 1 {2}duplicates\n/);
  expect(top).toMatch(/delayed 3 [^]* 1 {2}duplicates\n[^]*Slowest consumers\nnone/);
});

test("a bad delay, key or name is refused, and queues nothing", async () => {
  const { client, finish } = await commandRig();
  const cases: [string[], string][] = [
    [["send", "jobs", "a", "--delay=-1s"], "--delay: expected a duration"],
    [["send", "jobs", "a", "--delay=infinity"], "--delay: expected milliseconds"],
    [["send", "jobs", "a", "--delay=1s", "--group"], "cannot be used with"],
    [["send", "jobs", "a", "--key=k", "--group"], "cannot be used with"],
    [["send", "jobs", "a", "b", "--key=k"], "exactly one body"],
    [["send", "jobs", "a", "--key="], "1 to 255 bytes"],
    [["peek", "jobs*"], "Invalid name"],
    [["redrive", "jobs", "--to=*"], "--to: Invalid name"],
  ];
  expect(await Promise.all(cases.map(([args]) => finish(...args)))).toMatchObject(
    cases.map(([, text]) => ({ code: 2, stderr: expect.stringContaining(text) })),
  );
  expect(await client.stats()).toMatchObject({ accepted: 0, unheard: 0 });
});
