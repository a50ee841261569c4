import type { Client } from "headrace";
import { expect, test } from "vitest";
import { commandRig, headrace, HOSTILE, jsonLines } from "../support/cli";
import { range, statsReach } from "../support/messages";
import { startBrokers, startNats } from "../support/nats";

const ISO_TIME = expect.stringMatching(/^\d{4}-\d\d-\d\dT.*Z$/);

async function fail(
  client: Client,
  channel: string,
  bodies: unknown[],
  reason = "no",
  key?: string,
) {
  const { deadLettered } = await client.stats();
  for (const body of bodies) await client.send(channel, body, { key });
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
  await fail(client, "jobs\u202e", [[HOSTILE, Buffer.from([255])]], HOSTILE, HOSTILE);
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
  const shared = { key: HOSTILE, sentAt: ISO_TIME, failure, body };
  expect(jsonLines(peeked.stdout)).toEqual([
    {
      state: "queued",
      deliveries: 0,
      dueAt: null,
      id: expect.any(String),
      error: HOSTILE,
      ...shared,
    },
  ]);
  expect(jsonLines(taken.stdout)).toMatchObject([shared]);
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

test("redrive --only and --from count as left only what they chose", async () => {
  const { client, finish, drain } = await commandRig({
    channels: [
      { match: "small", capacity: 2, deadLetter: "failed" },
      { match: "jobs", deadLetter: "failed" },
    ],
  });
  await fail(client, "small", [1, 2]);
  await fail(client, "small", [3], "no", "k");
  await fail(client, "jobs", [4]);
  await fail(client, "jobs", [5], "no", "k");
  const moved = (count: number) => ({ code: 0, stdout: `{"moved":${count}}\n`, stderr: "" });
  const redrive = (...args: string[]) => finish("redrive", "failed", "--json", ...args);
  expect(await redrive("--only=k", "--from=jobs")).toMatchObject(moved(1));
  const left = { code: 1, stderr: expect.stringContaining("Left 1 message in") };
  expect(await redrive("--from=small")).toMatchObject({ ...moved(2), ...left });
  expect(await Promise.all([redrive("--only=k"), redrive("--only=other")])).toMatchObject([
    { ...moved(0), ...left },
    moved(0),
  ]);
  expect([await drain("jobs"), await drain("small")]).toEqual([[5], [1, 2]]);
});

test("show, remove and retry take a key or an id", async () => {
  const { client, finish, drain } = await commandRig({
    channels: [{ match: "jobs", deadLetter: "failed" }],
  });
  await fail(client, "jobs", [1, 2, 3]);
  await fail(client, "jobs", [4], "no", HOSTILE);
  await client.send("later", 5, { key: "k", delayMs: 3_600_000 });
  const lines = (await finish("peek", "failed")).stdout.split(/(?<=\n)/);
  const ids = lines.map((line) => `--id=${JSON.parse(line).id}`);
  expect(
    await Promise.all([finish("show", "failed", ids[1]), finish("show", "failed", HOSTILE)]),
  ).toMatchObject([{ stdout: lines[1] }, { stdout: lines[3] }]);
  expect(
    await Promise.all([
      finish("remove", "failed", ids[0], "--json"),
      finish("remove", "later", "k"),
      finish("retry", "failed", ids[1], "--json"),
      finish("retry", "failed", HOSTILE),
    ]),
  ).toMatchObject([
    { code: 0, stdout: '{"removed":true}\n' },
    { code: 0, stdout: 'Removed the job with the key "k" from "later".\n' },
    { code: 0, stdout: '{"moved":1,"from":"failed","to":"jobs"}\n' },
    { code: 0, stdout: expect.stringMatching(/^Moved [ -~]+ from "failed" to "jobs".\n$/) },
  ]);
  const none = (text: string) => ({ code: 1, stdout: "", stderr: expect.stringContaining(text) });
  expect(
    await Promise.all([
      finish("show", "failed", ids[0]),
      finish("remove", "later", "k", "--json"),
      finish("remove", "jobs", ids[2]),
    ]),
  ).toMatchObject([
    none('No job in "failed" has the id'),
    none('No job in "later" has the key "k".'),
    none("That id is from another channel."),
  ]);
  expect([(await drain("jobs")).sort(), await drain("failed")]).toEqual([[2, 4], [3]]);
});

test("named by the channel where it failed, a job is retried, but not removed or doubled", async () => {
  const { client, finish, drain, depth } = await commandRig({
    channels: [{ match: "jobs", deadLetter: "jobs.failed", capacity: 1 }],
  });
  await fail(client, "jobs", [1], "no", "a");
  await fail(client, "jobs", [2], "no", "b");
  await client.send("jobs", 3, { key: "b", replace: true });
  const cases: [string[], RegExp][] = [
    [["remove", "jobs", "a"], /No job .* It is a dead letter in "jobs.failed"/],
    [["retry", "jobs", "a"], /Left the job .* "jobs" has no room/],
    [["retry", "jobs", "b"], /not a dead letter: it is queued.* name "jobs.failed"/],
    [["retry", "jobs", "c"], /No job in "jobs" has the key "c"/],
  ];
  expect(await Promise.all(cases.map(([args]) => finish(...args)))).toMatchObject(
    cases.map(([, text]) => ({ code: 1, stdout: "", stderr: expect.stringMatching(text) })),
  );
  expect(await drain("jobs")).toEqual([3]);
  expect(await finish("retry", "jobs", "a")).toMatchObject({ code: 0, stderr: "" });
  expect([await drain("jobs"), await depth("jobs.failed")]).toEqual([[1], 1]);
});

test("send --replace swaps a waiting job, and peek --state picks it out", async () => {
  const { client, finish } = await commandRig();
  await client.send("jobs", "other");
  await client.send("jobs", "old", { key: "k" });
  const sent = await finish("send", "jobs", "new", "--key=k", "--replace", "--delay=1h");
  expect(sent).toMatchObject({ code: 0, stdout: "", stderr: "" });
  const peeked = await Promise.all(
    ["queued", "delayed"].map((state) => finish("peek", "jobs", "--state", state)),
  );
  expect(peeked.map(({ stdout }) => jsonLines(stdout))).toMatchObject([
    [{ body: "other", key: null }],
    [{ body: "new", key: "k" }],
  ]);
});

test("--envelope works on a cluster channel, which has no key or time", async () => {
  const [{ url, client }] = await startBrokers([(await startNats()).url], { channels: ["jobs"] });
  await (await client()).send("jobs", 1);
  const { stdout } = await headrace(["receive", "jobs", "--envelope", "--count=1", "--url", url])
    .exited;
  expect(jsonLines(stdout)).toMatchObject([{ key: null, sentAt: null, body: 1 }]);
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
    [["send", "jobs", "a", "--replace"], "--replace needs --key"],
    [["show", "jobs"], "either its key or --id"],
    [["remove", "jobs", "--id=7"], "--id: expected an id"],
    [["peek", "jobs", "--state=failed"], "queued, delayed, inFlight"],
    [["redrive", "jobs", "--only="], "--only: expected text"],
    [["peek", "jobs*"], "Invalid name"],
    [["redrive", "jobs", "--to=*"], "--to: Invalid name"],
  ];
  expect(await Promise.all(cases.map(([args]) => finish(...args)))).toMatchObject(
    cases.map(([, text]) => ({ code: 2, stderr: expect.stringContaining(text) })),
  );
  expect(await client.stats()).toMatchObject({ accepted: 0, unheard: 0 });
});
