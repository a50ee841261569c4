import type { BrokerOptions, ChannelRule } from "headrace";
import { expect, test } from "vitest";
import { ruleBookOf } from "#internal/broker/native";
import { brokerOptions } from "#internal/broker/options";

// A rule book opens neither the folder nor the connection.
const STORED = { dataDir: "unused" };
const CLUSTER = { servers: "nats://127.0.0.1", channels: ["shared.*"] };
const bookOf = (options: BrokerOptions) => ruleBookOf(brokerOptions.parse(options));

test("only named channels that the cluster does not hold are durable", () => {
  const { ruleFor } = bookOf({ ...STORED, cluster: CLUSTER });
  const inMemory = { isDurable: false, ttlMs: 60_000, deadLetter: "", backoffFirstMs: 0 };
  expect(ruleFor("mail")).toMatchObject({
    isDurable: true,
    ttlMs: Infinity,
    deadLetter: "mail.failed",
    backoffFirstMs: 1000,
  });
  expect(ruleFor("inbox!1")).toMatchObject(inMemory);
  expect(ruleFor("shared.mail")).toMatchObject(inMemory);
});

test("a named dead-letter channel keeps its rule's limits, but not its jobs' TTL", () => {
  const { ruleFor } = bookOf({
    channels: [{ match: "*", capacity: 7, ttlMs: 50, deadLetter: "dead" }],
  });
  expect(ruleFor("mail")).toMatchObject({ capacity: 7, ttlMs: 50, deadLetter: "dead" });
  expect(ruleFor("dead")).toMatchObject({ capacity: 7, ttlMs: Infinity, deadLetter: "" });
});

const NO_OTHERS = { match: "*", durable: false };

test.each([
  "mail",
  "m".repeat(241),
  "m".repeat(244),
  "m".repeat(255),
  `m${"😀".repeat(63)}`,
  `mm${"é".repeat(126)}`,
])("the default dead-letter channels that follow from a durable one are durable: %#", (source) => {
  const { ruleFor } = bookOf({ ...STORED, channels: [{ match: source }, NO_OTHERS] });
  expect(ruleFor(source).deadLetter).not.toBe("");
  for (let name = source; name !== ""; name = ruleFor(name).deadLetter)
    expect(ruleFor(name).isDurable, name).toBe(true);
});

test("a pattern keeps off the disk all that takes no durable channel's dead letters", () => {
  const channels = [{ match: "mail" }, { match: "sms", deadLetter: "mail" }, NO_OTHERS];
  const { ruleFor } = bookOf({ ...STORED, channels });
  for (const name of ["live", "live.failed", "sms.failed", "mail.other", ".failed"])
    expect(ruleFor(name).isDurable, name).toBe(false);
  expect(bookOf({ channels }).ruleFor("mail.failed").isDurable).toBe(false);
});

test.each<[ChannelRule[], string[]]>([
  [[{ match: "mail" }, NO_OTHERS], []],
  [[{ match: "mail.*", durable: false }], []],
  [[{ match: "mail", deadLetter: "mail.failed" }, NO_OTHERS], []],
  [[{ match: "mail", deadLetter: "dead" }, { match: "dead" }, NO_OTHERS], []],
  [[{ match: "mail", deadLetter: "shared.dead" }, NO_OTHERS], []],
  [[{ ...NO_OTHERS, deadLetter: "dead" }], []],
  [[{ match: "mail.failed", durable: false }], ["mail", "mail.failed"]],
  [
    [{ match: "mail.*", deadLetter: "dead" }, NO_OTHERS],
    ["mail.*", "dead"],
  ],
  [[{ match: "mail", deadLetter: "inbox!1" }], ["mail", "inbox!1"]],
  [
    [{ match: "mail" }, { ...NO_OTHERS, deadLetter: "dead" }],
    ["mail.failed", "dead"],
  ],
])("under %j, the dead letters that are not stored are those of %j", (channels, expected) => {
  const found = bookOf({ ...STORED, cluster: CLUSTER, channels }).unstoredDeadLetters();
  expect(found.flatMap(({ source, target }) => [source, target])).toEqual(expected);
});

test.each<[BrokerOptions, number, number]>([
  [{}, Infinity, Infinity],
  [{ capacity: 100_000 }, 100_000, Infinity],
  [{ maxChannelBytes: 9, channels: [{ match: "*", capacity: 3 }] }, 3, 9],
  [{ channels: [{ match: "*", overflow: "dropOldest", maxBytes: 9 }] }, Infinity, 9],
  [{ channels: [{ match: "*", overflow: "dropOldest" }] }, 100_000, 2 ** 26],
  [{ channels: [NO_OTHERS] }, 100_000, 2 ** 26],
  [{ cluster: { ...CLUSTER, channels: ["mail"] } }, 100_000, 2 ** 26],
])(
  "with a data directory and %j, a channel holds %d messages and %d bytes",
  (options, capacity, maxBytes) => {
    expect(bookOf({ ...STORED, ...options }).ruleFor("mail")).toMatchObject({ capacity, maxBytes });
  },
);

const problemsOf = (options: object) =>
  brokerOptions.safeParse(options).error?.issues.map(({ path }) => path.join(".")) ?? [];
const per = (max: number, perMs: number) => ({ rate: { max, perMs } });

test.each<[object, string?]>([
  [{ concurrency: 2, lanes: { concurrency: 3 } }, "lanes.concurrency"],
  [{ capacity: 2, lanes: { capacity: 3 } }, "lanes.capacity"],
  [{ overflow: "dropOldest", lanes: { capacity: 3 } }, "lanes.capacity"],
  [{ ...per(5, 1000), lanes: per(6, 1000) }, "lanes.rate"],
  [{ ...per(5, 1000), lanes: per(6, 10) }, "lanes.rate"],
  [{ rate: { max: 5 } }, "rate.perMs"],
  [{ lanes: { rate: { perMs: 5 } } }, "lanes.rate.max"],
  [per(5, Infinity), "rate.perMs"],
  [{ concurrency: 0 }, "concurrency"],
  [{ lanes: 4 }, "lanes"],
  [{ lanes: null }, "lanes"],
  [{ concurrency: 2, capacity: 2, lanes: { concurrency: 2, capacity: 2 } }],
  [{ overflow: "dropOldest", lanes: { concurrency: 3 } }],
  [{ ...per(5, 1000), lanes: per(5, 1000) }],
  [{ ...per(5, 1000), lanes: per(100, 60_000) }],
  [{ ...per(100, 60_000), lanes: per(5, 1000) }],
])("in a rule with %j, the option refused is %s", (rule, option) => {
  const problems = problemsOf({ channels: [{ match: "jobs", ...rule }] });
  expect(problems).toEqual(option ? [`channels.0.${option}`] : []);
});

test.each<[string[], boolean]>([
  [["shared.mail"], true],
  [["shared.*"], true],
  [["*"], true],
  [["shared.mail", "sha*"], true],
  [["shared.*", "*"], true],
  [["shared.*", "one", "*"], false],
  [["s*", "o*", "*"], false],
  [["shared"], false],
  [["shared.inbox!*"], false],
  [["one.*"], false],
])("limits in the last of the rules for %j reach cluster channels: %s", (patterns, isRefused) => {
  const limits = { concurrency: 1, ...per(1, 1), lanes: { concurrency: 1 } };
  const last = patterns.length - 1;
  const channels = patterns.map((match, at) => ({ match, ...(at === last && limits) }));
  const cluster = { ...CLUSTER, channels: ["shared.*", "one"] };
  const refused = Object.keys(limits).map((option) => `channels.${last}.${option}`);
  expect(problemsOf({ cluster, channels })).toEqual(isRefused ? refused : []);
});
