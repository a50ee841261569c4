import { expect, test } from "vitest";
import { eventually, startBroker } from "../support/brokers";
import { run, runNode } from "../support/processes";

const HEALTHY = { healthy: true, reasons: [] };

test("a broker is healthy until it closes, and the check leaves no trace", async () => {
  const { broker } = await startBroker();
  expect(await Promise.all([broker.health(), broker.health()])).toEqual([HEALTHY, HEALTHY]);
  expect(await broker.stats()).toMatchObject({ clients: 0, channels: 0, protocolErrors: 0 });

  const closed = { healthy: false, reasons: ["The broker is closed."] };
  const during = broker.health();
  await broker.close();
  expect([await during, await broker.health()]).toEqual([closed, closed]);
});

test("a blocked event loop is not taken for a stall", async () => {
  const { broker } = await startBroker();
  const health = broker.health();
  await Promise.resolve();
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 2500);
  expect(await health).toEqual(HEALTHY);
});

test("an edge can make the broker unhealthy", async () => {
  const script = `
    require("#internal/dmb/server/listener").DmbListener.prototype.problem = () => "An edge is down.";
    require("headrace").Broker.start({ dmb: { port: 0 }, metrics: { port: 0 } })
      .then((broker) => console.log(broker.metricsUrl));`;
  const [, url] = await runNode(["-e", script]).printed(/(http\S+)\n/);
  const response = await fetch(new URL("/healthz", url));
  expect([response.status, await response.text()]).toEqual([503, "An edge is down.\n"]);
});

test.runIf(process.platform === "linux")(
  "health fails while the broker's thread is stopped, and recovers with it",
  async () => {
    const host = [process.execPath, "test/fixtures/watched-host.mjs"];
    const { child, printed } = run("python3", ["test/fixtures/pause-thread.py", ...host]);
    const { own, metricsUrl } = JSON.parse((await printed(/(.+)\n/))[1]);
    const ask = async (path: string) => (await fetch(own + path)).json();
    const status = async (path: string) => (await fetch(new URL(path, metricsUrl))).status;

    // The host's thread answers this, so a plain query would not find the stall.
    expect(await ask("/stats")).toMatchObject({ queued: 0 });
    expect(await ask("/health")).toEqual({
      healthy: false,
      reasons: ["The broker's thread did not answer in 2000 ms."],
    });
    expect(await Promise.all([status("/healthz"), status("/metrics")])).toEqual([503, 503]);

    child.stdin.write("\n");
    await eventually(async () => expect(await status("/healthz")).toBe(200));
    expect(await status("/metrics")).toBe(200);
  },
);
