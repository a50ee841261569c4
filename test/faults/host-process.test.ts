import { expect, test } from "vitest";
import { startBroker, TRANSPORTS } from "../support/brokers";
import { block, statsReach } from "../support/messages";
import { runNode } from "../support/processes";

const runModule = (program: string, ...args: string[]) =>
  runNode(["--expose-gc", "--input-type=module", "-e", program, ...args]);

/** Source text for a child: what it holds once the garbage is gone. */
const MEMORY = `
  async function memory() {
    for (let pass = 0; pass < 3; pass++) await new Promise(setImmediate).then(() => gc());
    return process.memoryUsage();
  }`;

async function printedJson(program: string, ...args: string[]) {
  const { code, stdout, stderr } = await runModule(program, ...args).exited;
  expect({ code, stderr }).toEqual({ code: 0, stderr: "" });
  return JSON.parse(stdout);
}

test("remote clients keep exchanging messages while the host's event loop is blocked", async () => {
  const { url } = await startBroker();
  const peers = runModule(
    `
    import { connect } from "headrace";
    const [a, b] = await Promise.all([connect(process.argv[1]), connect(process.argv[1])]);
    for (;;) {
      await a.send("times", Date.now());
      console.log((await b.receive("times")).body, Date.now());
      await new Promise((resolve) => setTimeout(resolve, 20));
    }`,
    url,
  );
  await peers.printed(/\n/);
  const began = Date.now();
  block(2000);
  const ended = Date.now();
  const trips = () => peers.output.stdout.split("\n").map((line) => line.split(" ").map(Number));
  await expect.poll(() => trips().some(([sent]) => sent > ended), { timeout: 30_000 }).toBe(true);
  const during = trips().filter(([sent, received]) => sent > began && received < ended);
  expect(during.length).toBeGreaterThan(2);
});

test("a million queued messages add under 1 MB to the host's V8 heap", async () => {
  const { queued, growth } = await printedJson(`
    import { Broker } from "headrace";
    ${MEMORY}
    const broker = await Broker.start({ capacity: 1e6, ttlMs: Infinity });
    const client = await broker.connect();
    const body = new Uint8Array(64);
    const before = await memory();
    for (let count = 0; count < 1e6; count++) if (!client.post("jobs", body)) await client.confirm();
    await client.confirm();
    const growth = (await memory()).heapUsed - before.heapUsed;
    console.log(JSON.stringify({ growth, ...(await broker.stats()) }));
    await broker.close();`);
  expect(queued).toBe(1e6);
  expect(growth).toBeLessThan(1e6);
});

test.each(TRANSPORTS)(
  "memory levels off behind a stalled subscriber, over %s",
  async (transport) => {
    const [early, late] = await printedJson(
      `
    import { Broker, connect } from "headrace";
    ${MEMORY}
    const broker = await Broker.start({ listen: "tcp://127.0.0.1:0", capacity: 1000 });
    const client = await (process.argv[1] === "tcp" ? connect(broker.endpoints[0]) : broker.connect());
    await client.subscribeGroup("feed");
    const samples = [];
    for (const count of [5000, 50_000]) {
      for (let sent = 0; sent < count; sent++) {
        if (!client.groupPost("feed", new Uint8Array(1000))) await client.confirm();
      }
      await client.confirm();
      samples.push({ ...(await broker.stats()), ...(await memory()) });
    }
    console.log(JSON.stringify(samples));
    await client.close();
    await broker.close();`,
      transport,
    );
    expect(late.missed).toBe(54_000);
    for (const measure of ["memoryBytes", "heapUsed", "external"]) {
      expect(late[measure] - early[measure], measure).toBeLessThan(2e6);
    }
  },
);

test("a name that was sent to does not pin the buffers around it", async () => {
  const { url } = await startBroker();
  const growth = await printedJson(
    `
    import { connect } from "headrace";
    ${MEMORY}
    const client = await connect(process.argv[1]);
    const before = await memory();
    for (let name = 0; name < 1000; name++) await client.send("reply." + name, new Uint8Array(3000));
    console.log((await memory()).arrayBuffers - before.arrayBuffers);
    await client.close();`,
    url,
  );
  expect(growth).toBeLessThan(1e6);
});

test.each(TRANSPORTS)("the process exits by itself after close, over %s", async (transport) => {
  const reply = await printedJson(
    `
    import { Broker, connect } from "headrace";
    const broker = await Broker.start({ listen: "tcp://127.0.0.1:0" });
    const client = await (process.argv[1] === "tcp" ? connect(broker.endpoints[0]) : broker.connect());
    await client.subscribe("jobs", () => {});
    await client.respond("add", ([a, b]) => a + b);
    client.receive("empty", { timeoutMs: 1e9 }).catch(() => {});
    console.log(await client.request("add", [1, 2], { timeoutMs: 1e9 }));
    await client.close({ timeoutMs: 1e9 });
    await broker.close();`,
    transport,
  );
  expect(reply).toBe(3);
});

test("import and require give the same things, and a client loads no addon", async () => {
  const { url, broker } = await startBroker();
  const seen = await printedJson(
    `
    import { createRequire } from "node:module";
    import * as imported from "headrace";
    const require = createRequire(process.cwd() + "/");
    const required = require("headrace");
    const hasAddon = () => Object.keys(require.cache).some((path) => path.endsWith("headrace.node"));
    const client = await required.connect(process.argv[1]);
    await client.send("jobs", 0);
    await client.close();
    const asClient = hasAddon();
    await (await imported.Broker.start()).close();
    const differing = Object.keys(required).filter((name) => imported[name] !== required[name]);
    console.log(JSON.stringify({ differing, asClient, asBroker: hasAddon() }));`,
    url,
  );
  expect(seen).toEqual({ differing: [], asClient: false, asBroker: true });
  await statsReach(broker, { queued: 1 });
});
