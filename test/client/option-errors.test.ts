import { once } from "node:events";
import { Broker, connect } from "headrace";
import { expect, test } from "vitest";
import { likelyMeant } from "#internal/util/spelling";
import { startBroker } from "../support/brokers";
import { scratchFile } from "../support/cli";
import { CLI, ROOT, runNode } from "../support/processes";

test.each([
  "redis://:s3cret@127.0.0.1:1/0",
  "tcp://app:s3cret@127.0.0.1:1",
  "tcp://app:a@b/ #s3cret@127.0.0.1:1",
  "amqp://app:s3cret-key=s3cret@127.0.0.1",
  "app:s3cret@127.0.0.1:1",
  "nats://s3cret@127.0.0.1",
  "tcp://app:s3cret",
  "redis://127.0.0.1:1?password=s3cret",
  "127.0.0.1:1,password=a@s3cret",
])("the error for %s hides the password", async (url) => {
  for (const attempt of [() => connect(url), () => Broker.start({ listen: url })]) {
    const { code, stack } = await attempt().catch((error) => error);
    expect(code).toBe("INVALID_OPTION");
    expect(stack).not.toContain("s3cret");
  }
});

test.each([
  "nats://app:s3cret@127.0.0.1:1",
  "nats://127.0.0.1:1?token=s3cret",
  "nats://app:s3cret",
])("the error for the cluster server %s hides the password", async (servers) => {
  const { message } = await Broker.start({ cluster: { servers } }).catch((error) => error);
  expect(message).toContain("nats://");
  expect(message).not.toContain("s3cret");
});

test.each([
  ["port", undefined],
  ["url", undefined],
  ["max", undefined],
  ["dbm", "dmb"],
  ["TTL", "ttlMs"],
  ["max_memory", "maxMemoryBytes"],
  ["listeners", undefined],
  ["listens", "listen"],
])("the guess for %s is %s", (given, meant) => {
  expect(likelyMeant(given, ["dmb", "ttlMs", "maxMemoryBytes", "listen", "host"])).toBe(meant);
});

test("an option far from all known ones gets no guess", async () => {
  await expect(Broker.start({ port: 1 })).rejects.toThrow(/unknown option "port"$/);
});

test("a rule that an earlier one hides is a warning", async () => {
  const warned = once(process, "warning");
  await startBroker("tcp", { channels: [{ match: "a.*" }, { match: "a*" }, { match: "ab" }] });
  expect((await warned)[0].message).toMatch(/^channels\[2\]: .*"ab" never applies.*"a\*"/);
});

test("keys on Object.prototype are neither options nor parts of a body", async () => {
  const preload = ["--require", `${ROOT}test/fixtures/extended-prototype.cjs`];
  const program = `
    const { Broker, connect, generateKeyPair } = require("headrace");
    require("headrace/dmb");
    require("headrace/socket.io");
    (async () => {
      const [server, key] = [generateKeyPair(), generateKeyPair()];
      const broker = await Broker.start({
        listen: "tcp://127.0.0.1:0",
        channels: [{ match: "jobs" }],
        metrics: { port: 0 },
        security: { secretKey: server.secretKey, clients: [key.publicKey] },
      });
      const security = { serverKey: server.publicKey, ...key };
      const client = await connect(broker.endpoints[0], { security });
      await client.send("jobs", [{ a: 1 }, { hasOwnProperty: 2 }], { ttlMs: 60000 });
      console.log(JSON.stringify((await client.receive("jobs", {})).body));
      await client.send("jobs", 1, { wiat: 1, ttlMs: 0 }).catch((error) => console.log(error.message));
      await broker.metrics();
      await client.close();
      await broker.close();
    })();`;
  const config = scratchFile("c.json", '{ "channels": [{ "match": "a" }], "dmb": {} }');
  const [api, cli] = await Promise.all([
    runNode([...preload, "-e", program]).exited,
    runNode([...preload, CLI, "serve", "--check", "--config", config]).exited,
  ]);
  expect([api, cli]).toMatchObject([0, 0].map((code) => ({ code, stderr: "" })));
  expect(api.stdout).toMatch(
    /^\[{"a":1},{"hasOwnProperty":2}\]\n.*ttlMs.*"wiat"; did you mean "wait"\?\n$/,
  );
});
