import { expect, test } from "vitest";
import { Actions } from "#internal/dashboard/actions";
import { previewOf } from "#internal/dashboard/body-preview";
import { Samples } from "#internal/dashboard/history";
import { EncodedBody } from "#internal/wire/encoded-body";
import { PACKED } from "#internal/wire/schema";
import { eventually } from "../support/brokers";
import { depthOf, failMail, MAIL_RULES, startDashboard } from "../support/dashboard";
import { startNats } from "../support/nats";

const MIB = 2 ** 20;
const namesOf = ({ rows }) => rows.map(({ name }) => name);

test("among 100,000 channels it finds the deepest, the failed and any part of a name", async () => {
  const { client, get } = await startDashboard({ channels: MAIL_RULES, ttlMs: Infinity });
  for (let n = 0; n < 100_000; n++) if (!client.post(`room.${n}.Inbox`, n)) await client.confirm();
  for (let n = 0; n < 3; n++) await client.send("room.99998.Inbox", n);
  await failMail(client, [1, 2]);

  const deepest = await get("channels");
  expect(deepest).toMatchObject({ matches: 100_001, deadLetters: 2, hasNext: true });
  expect(deepest.rows).toHaveLength(25);
  expect(namesOf(deepest).slice(0, 3)).toEqual(["room.99998.Inbox", "dead", "room.0.Inbox"]);
  expect(namesOf(await get("channels", { show: "failed" }))).toEqual(["dead"]);
  expect(namesOf(await get("channels", { search: "76543.inB" }))).toEqual(["room.76543.Inbox"]);
  expect(await get("channel", { channel: "room.99998.Inbox" })).toMatchObject({ depth: 4 });
  expect(await get("dead-letter-channels", { channel: "mail" })).toEqual(["dead"]);
});

test("pages of groups follow each other, and one past the end is the last", async () => {
  const { client, get } = await startDashboard();
  const groups = Array.from({ length: 60 }, (_, n) => `team.${10 + n}`);
  for (const group of groups.toReversed()) await client.groupAdd(group, "a");
  await client.groupAdd("team.42", "b");
  const pageOf = (page) => get("groups", { sort: "name", search: "team.*", page });
  expect((await Promise.all([0, 1, 2].map(pageOf))).flatMap(namesOf)).toEqual(groups);
  expect(await pageOf(9)).toMatchObject({ offset: 50, hasNext: false });
  expect((await get("groups")).rows[0]).toEqual({ name: "team.42", members: 2 });
});

test("delayed messages are found behind thousands of others, each once", async () => {
  const { client, get } = await startDashboard({ ttlMs: Infinity });
  const delayed: string[] = [];
  for (let n = 0; n < 6000; n++) {
    const isDelayed = n > 3000 && n % 45 === 0;
    client.post("jobs", n, isDelayed ? { delayMs: 3_600_000 } : undefined);
    if (isDelayed) delayed.push(String(n));
  }
  await client.confirm();
  const pages = [];
  for (let cursor = 0; cursor !== undefined; cursor = pages.at(-1).cursor)
    pages.push(await get("messages", { channel: "jobs", show: "delayed", cursor }));
  expect(pages.map(({ messages }) => messages.length)).toEqual([25, 25, delayed.length - 50]);
  expect(pages.flatMap(({ messages }) => messages.map(({ body }) => body.text))).toEqual(delayed);
  expect(await depthOf(client, "jobs")).toBe(6000);
});

test("any body is shown, and a long one is cut", async () => {
  const { client, get } = await startDashboard();
  const channel = client.newChannel();
  const manyKeys = Object.fromEntries(Array.from({ length: 50_000 }, (_, n) => [`k${n}`, n]));
  const bodies = [
    { big: 2n ** 62n, at: new Date(0), bytes: Buffer.of(1) },
    Buffer.from("plain é"),
    Buffer.of(0, 255),
    "x".repeat(4 * MIB - 16),
    Buffer.alloc(4 * MIB),
    manyKeys,
  ];
  for (const body of bodies) await client.send(channel, body);
  const page = await get("messages", { channel });
  expect(page.messages.map(({ body }) => body)).toMatchObject([
    { text: "{ big: 4611686018427387904n, at: 1970-01-01T00:00:00.000Z, bytes: <Buffer 01> }" },
    { form: "text", text: "plain é", isCut: false },
    { form: "bytes", text: "00 ff", isCut: false },
    { form: "tooLarge", text: expect.stringMatching(/x{1000}$/), isCut: true },
    { form: "bytes", isCut: true, bytes: 4 * MIB },
    { text: expect.stringMatching(/^{\s+k0: 0,/), isCut: true },
  ]);
  expect(JSON.stringify(page).length).toBeLessThan(10_000);

  // No Node client sends these.
  const packed = (...bytes) => previewOf(new EncodedBody(Buffer.from(bytes), PACKED));
  expect(packed(0x82, 1, 2, 0xa1, 0x31, 3).text).toMatch(/1'?(:| =>) 3/);
  expect(packed(0x81, 0xc4, 1, 0xff, 2).text).toBe("Map(1) { <Buffer ff> => 2 }");
  expect(packed(0x93, 1)).toMatchObject({ form: "undecodable", text: "93 01" });
});

test("a redrive says what it left, and a channel takes one action at a time", async () => {
  const { client, post } = await startDashboard({ channels: [{ ...MAIL_RULES[0], capacity: 2 }] });
  for (const body of [1, 2, 3]) await failMail(client, [body]);
  expect(await post("redrive", { channel: "dead" })).toEqual({ count: 2, left: 1 });

  const actions = new Actions({ name: "", client: () => client });
  const first = actions.purge("mail");
  await expect(actions.purge("mail")).rejects.toThrow("still running");
  expect(await first).toEqual({ count: 2 });
  expect(await actions.purge("mail")).toEqual({ count: 0 });
});

test("rates are neither negative nor inflated by a restart, and the history is bounded", () => {
  const samples = new Samples();
  samples.add({ accepted: 100 }, 0);
  samples.add({ accepted: 300 }, 2000);
  samples.add({ accepted: 5 }, 3000);
  samples.addGap();
  samples.add({ accepted: 90_000 }, 5000);
  samples.add({ accepted: 90_007 }, 6000);
  expect(samples.history().accepted).toEqual([null, 100, null, null, null, 7]);
  for (let n = 0; n < 1000; n++) samples.addGap();
  expect(samples.history().time).toHaveLength(300);
});

test("a cluster channel can be purged, and says why it cannot be shown", async () => {
  const nats = await startNats();
  const cluster = { servers: nats.url, channels: ["shared"] };
  const { client, get, post } = await startDashboard({ cluster });
  await client.send("shared", 1);
  expect((await get("messages", { channel: "shared" })).error).toContain("is a cluster channel");
  expect(await post("purge", { channel: "shared" })).toEqual({ count: 1 });
  await eventually(async () =>
    expect((await get("status")).reading).toMatchObject({ cluster: { connected: true } }),
  );
});
