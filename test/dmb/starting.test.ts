import { once } from "node:events";
import { Worker } from "node:worker_threads";
import { Broker, generateKeyPair } from "headrace";
import { expect, test } from "vitest";
import { closing } from "../support/brokers";
import { channelsClient, dataPeer, startDmb } from "../support/dmb";
import { expectError, statsReach } from "../support/messages";
import { ROOT, run, runNode, serve } from "../support/processes";

test("serve opens DMB's ports, and stops with clients connected", async () => {
  const server = await serve(undefined, ["--dmb", "--dmb-port", "0"]);
  const [, port] = await server.printed(/DMB data on tcp:\/\/127.0.0.1:(\d+),/);
  const client = channelsClient({ port: Number(port), timeoutMs: 5000 });
  await client.subscribe("jobs");
  await client.send("jobs", { n: 1 });
  expect(await client.receive("jobs")).toEqual({ n: 1 });
  server.child.kill("SIGTERM");
  expect(await server.exited).toMatchObject({ code: 0, stderr: "" });
});

test("without the option, the extension is not loaded", async () => {
  const script = `require("headrace").Broker.start().then(async (broker) => {
    const loaded = Object.keys(require.cache).filter((path) => path.includes("/dist/dmb/"));
    console.log(loaded.length, broker.dmbEndpoint, (await broker.stats()).dmb);
    await broker.close();
  })`;
  expect((await runNode(["-e", script]).exited).stdout).toBe("0 undefined undefined\n");
});

test.each([0, -1])("a taken port (offset %i) leaves nothing running", async (offset) => {
  const { port } = await startDmb();
  const script = `require("headrace").Broker
    .start({ listen: "tcp://127.0.0.1:0", dmb: { port: ${port + offset} } })
    .catch((error) => console.log(error.code))`;
  const outcome = await runNode(["-e", script]).exited;
  expect(outcome).toMatchObject({ code: 0, stdout: "ADDRESS_IN_USE\n" });
});

test("a public address, or security, needs insecure", async () => {
  const open = Broker.start({ dmb: { host: "0.0.0.0", port: 0 } });
  await expectError(open, "INVALID_OPTION", /Set `insecure: true`/);
  const options = { security: { secretKey: generateKeyPair().secretKey, clients: [] } };
  await expectError(Broker.start({ ...options, dmb: { port: 0 } }), "INVALID_OPTION", /no keys/);
  const broker = closing(await Broker.start({ ...options, dmb: { port: 0 }, insecure: true }));
  await channelsClient(broker.dmbEndpoint!).send("jobs", {});
  expect((await broker.stats()).queued).toBe(1);
});

test("connections past maxClients are turned away", async () => {
  const { broker, port } = await startDmb({ maxClients: 1 });
  await dataPeer(port).subscribe("jobs");
  dataPeer(port, { reconnectInterval: -1 });
  await statsReach(broker, { dmb: { connections: 1, refused: 1 } });
});

test("a worker thread with a listener and a client can be terminated", async () => {
  const script = `const { parentPort } = require("node:worker_threads");
    const { ChannelsClient } = require(${JSON.stringify(`${ROOT}dist/dmb`)});
    require(${JSON.stringify(`${ROOT}dist`)}).Broker.start({ dmb: { port: 0 } }).then(async (broker) => {
      const client = new ChannelsClient(broker.dmbEndpoint);
      await client.subscribe("jobs");
      parentPort.postMessage("ready");
      for (;;) await Promise.all([client.send("jobs", {}), client.receive("jobs")]);
    })`;
  const worker = new Worker(script, { eval: true });
  await once(worker, "message");
  expect(await worker.terminate()).toBe(1);
});

test("a host with no descriptors left survives its DMB clients, and recovers", async () => {
  const script = `const fs = require("node:fs");
    const { ChannelsClient } = require("headrace/dmb");
    require("headrace").Broker.start({ dmb: { port: 0 } }).then(async (broker) => {
      const held = [];
      try { for (;;) held.push(fs.openSync("/dev/null")); } catch {}
      const starved = new ChannelsClient({ ...broker.dmbEndpoint, timeoutMs: 300 });
      const code = await starved.send("jobs", {}).catch((error) => error.code);
      held.forEach((descriptor) => fs.closeSync(descriptor));
      const fed = new ChannelsClient(broker.dmbEndpoint);
      await fed.send("jobs", {});
      console.log(code, (await broker.stats()).queued);
      await Promise.all([starved.stop(), fed.stop()]);
      await broker.close();
    })`;
  const limited = run("sh", ["-c", 'ulimit -n 256 && exec "$0" -e "$1"', process.execPath, script]);
  expect(await limited.exited).toMatchObject({ code: 0, stdout: "UNREACHABLE 1\n" });
});
