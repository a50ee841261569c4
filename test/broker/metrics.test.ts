import { once } from "node:events";
import { readFileSync } from "node:fs";
import { connect } from "node:net";
import { Broker } from "headrace";
import { expect, test } from "vitest";
import { BROKER_METRICS, EXTENSION_METRICS } from "#internal/monitoring/metric-specs";
import { startBroker } from "../support/brokers";
import { scratchFile } from "../support/cli";
import { range } from "../support/messages";
import { ROOT, runNode } from "../support/processes";

function samples(text: string): Record<string, number> {
  const lines = text.split("\n").filter((line) => line !== "" && !line.startsWith("#"));
  const pairs = lines.map((line) =>
    /^(\w+(?:\{channel="(?:[^"\\]|\\["\\])+"(?:,limit="[\w.]+")?\})?) (\S+)$/su.exec(line)!,
  );
  return Object.fromEntries(pairs.map(([, name, value]) => [name, Number(value)]));
}

test("every figure of stats() is a documented metric with its value and type", async () => {
  const { broker, client } = await startBroker("embedded", {
    dmb: { port: 0 },
    capacity: 3,
    dataDir: scratchFile("data"),
    channels: [{ match: "*", durable: false }],
  });
  const sender = await client();
  await Promise.allSettled(range(5).map((n) => sender.send("jobs", n)));
  const text = await broker.metrics();
  const { dmb, storage, ...stats } = await broker.stats();
  const values = samples(text);
  const manual = readFileSync(`${ROOT}docs/operations.md`, "utf8");

  for (const [prefix, figures, source] of [
    ["headrace", BROKER_METRICS, stats],
    ["headrace_dmb", EXTENSION_METRICS.dmb, dmb!],
    ["headrace_storage", EXTENSION_METRICS.storage, storage!],
  ] as const) {
    for (const [key, value] of Object.entries(source)) {
      const [type, stem] = (figures as Record<string, readonly string[]>)[key];
      const name = `${prefix}_${stem}${type === "counter" ? "_total" : ""}`;
      expect(text).toContain(`# TYPE ${name} ${type}\n`);
      expect(manual).toContain(`\`${name}\``);
      // Asking moves these.
      if (/bytes/i.test(key) && key !== "storedBytes") expect(values[name]).toBeGreaterThan(0);
      else if (key !== "busyMs") expect(values[name], name).toBe(Number(value));
    }
  }
  expect(values).toMatchObject({
    headrace_messages_queued: 3,
    headrace_messages_refused_total: 2,
    'headrace_channel_messages{channel="jobs"}': 3,
    'headrace_channel_size_bytes{channel="jobs"}': 3,
  });
  const [{ oldestAgeMs }] = (await sender.listChannels()).channels;
  const age = values['headrace_channel_oldest_age_seconds{channel="jobs"}'];
  expect(age).toBeLessThanOrEqual(oldestAgeMs / 1000);
  expect(broker.metricsUrl).toBeUndefined();
});

test("the server gives metrics and health, and closes with a connection open", async () => {
  const { broker } = await startBroker("tcp", { metrics: { port: 0 } });
  const url = new URL(broker.metricsUrl!);
  expect(url.href).toMatch(/^http:\/\/127\.0\.0\.1:[1-9]\d*\/metrics$/);
  const response = await fetch(`${url}?any=thing`);
  expect(response.headers.get("content-type")).toBe("text/plain; version=0.0.4; charset=utf-8");
  const names = Object.keys(samples(await response.text()));
  expect(names).toEqual(Object.keys(samples(await broker.metrics())));
  expect(names.join()).not.toContain("dmb");
  expect(await (await fetch(new URL("/healthz", url))).text()).toBe("ok\n");
  expect((await fetch(new URL("/", url))).status).toBe(404);
  expect((await fetch(url, { method: "POST" })).status).toBe(405);

  const idle = connect(Number(url.port), url.hostname).on("error", () => {});
  await once(idle, "connect");
  const ended = new Promise((resolve) => idle.resume().on("close", resolve));
  await broker.close();
  await ended;
  await expect(broker.metrics()).rejects.toMatchObject({ code: "CLOSED" });
});

test("a public host, a taken port and a bad option are refused", async () => {
  await expect(Broker.start({ metrics: { host: "0.0.0.0", port: 0 } })).rejects.toThrow(/insecure/);
  await expect(Broker.start({ metrics: { port: 65536 } })).rejects.toThrow(/metrics\.port/);
  const { broker } = await startBroker("tcp", { metrics: { port: 0 } });
  const { port, origin } = new URL(broker.metricsUrl!);
  await expect(Broker.start({ metrics: { port: Number(port) } })).rejects.toMatchObject({
    code: "ADDRESS_IN_USE",
    message: expect.stringContaining(origin),
  });
});

test("names stay text in labels", async () => {
  const { broker, client } = await startBroker("embedded");
  const sender = await client();
  const names = ['a"} 9 # x', "back\\", "\\n", "__proto__", "a,b:c", "$&", "é\u2028😀"];
  for (const name of names) await sender.send(name, 1);
  const labels = Object.keys(samples(await broker.metrics()))
    .filter((key) => key.startsWith("headrace_channel_messages{"))
    .map((key) => JSON.parse(key.slice(key.indexOf("=") + 1, -1)));
  expect(labels.sort()).toEqual(names.sort());
});

test("a scrape examines 5,000 channels and labels the 100 deepest, process channels aside", async () => {
  const { broker, client } = await startBroker("embedded");
  const sender = await client();
  const inbox = sender.newChannel();
  for (const n of range(9)) sender.post(inbox, n);
  for (const n of range(12_000)) sender.post(`c${n}`, n);
  sender.post("c4000", 0);
  await sender.confirm();
  const values = samples(await broker.metrics());
  expect(values).toMatchObject({
    headrace_channels: 12_001,
    headrace_channels_examined: 5000,
    'headrace_channel_messages{channel="c4000"}': 2,
  });
  const labelled = Object.keys(values).filter((key) => key.includes("{"));
  expect(labelled).toHaveLength(7 * 100);
  expect(labelled.join()).not.toContain("!");
});

test("pauses, lanes and limits have gauges, and a shallow paused channel keeps its label", async () => {
  const { broker, client } = await startBroker("embedded", {
    channels: [{ match: "hooks", rate: { max: 1, perMs: 3_600_000 } }],
  });
  const user = await client();
  for (const n of range(200)) user.post(`c${n % 100}`, n);
  for (const n of range(6)) user.post("hooks", n, { lane: `tenant${n % 2}` });
  await user.receive("hooks");
  await user.pause("empty");
  const text = await broker.metrics();
  const values = samples(text);
  expect(values).toMatchObject({
    'headrace_channel_paused{channel="empty"}': 1,
    'headrace_channel_paused{channel="hooks"}': 0,
    'headrace_channel_lanes{channel="hooks"}': 2,
    'headrace_channel_messages_held_back{channel="hooks",limit="rate"}': 5,
  });
  expect(Object.keys(values).filter((key) => key.includes("{"))).toHaveLength(7 * 101 + 1);
  expect(text).not.toContain("tenant");
});

test("prom-client loads at the first scrape, and its global registry stays empty", async () => {
  const script = `
    const isLoaded = () => Object.keys(require.cache).some((path) => path.includes("prom-client"));
    require("headrace").Broker.start({ metrics: { port: 0 } }).then(async (broker) => {
      const before = isLoaded();
      await broker.metrics();
      console.log(JSON.stringify([before, isLoaded(), require("prom-client").register.getMetricsAsArray()]));
      await broker.close();
    });`;
  expect(await runNode(["-e", script]).exited).toMatchObject({
    code: 0,
    stdout: "[false,true,[]]\n",
  });
});
