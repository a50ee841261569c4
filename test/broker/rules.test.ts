import type { BrokerOptions } from "headrace";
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
