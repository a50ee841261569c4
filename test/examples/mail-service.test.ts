import { once } from "node:events";
import { createServer, type RequestListener } from "node:http";
import type { AddressInfo } from "node:net";
import { dirname } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { eventually } from "../support/brokers";
import { socketPath } from "../support/faults";
import { ROOT, runNode } from "../support/processes";

const EXAMPLE = `${ROOT}examples/work-queue`;
const welcome = { to: "ada@example.com", subject: "Welcome" };

async function start(file: string, cwd: string, env: Record<string, string>) {
  const program = runNode([`${EXAMPLE}/${file}`], {
    cwd,
    env: { ...process.env, PORT: "0", ...env },
  });
  const [, url, port] = await program.printed(/ on (http:\S+:(\d+))\n/);
  const stop = () => (program.child.kill("SIGTERM"), program.exited);
  return { ...program, url, port, stop };
}

async function startRelay(PORT = "0") {
  const relay = await start("relay.mjs", ROOT, { PORT });
  const lines = () => relay.output.stdout.split("\n").slice(1, -1);
  return { ...relay, subjects: () => lines().map((line) => JSON.parse(line).subject) };
}

/** A relay whose answers the test chooses. */
async function serve(answer: RequestListener) {
  const server = createServer(answer).listen(0, "127.0.0.1");
  onTestFinished(() => server.close().closeAllConnections());
  await once(server, "listening");
  return `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
}

/** A relay, and a way to start services that share a folder. */
async function setUp(env: Record<string, string> = {}) {
  const folder = dirname(socketPath());
  const relay = await startRelay();
  async function startService(ownEnv: Record<string, string> = {}) {
    const service = await start("service.mjs", folder, {
      RELAY_URL: relay.url,
      DIGEST_CRON: `${new Date().getFullYear() + 2}-01-01T00:00:00`,
      ...env,
      ...ownEnv,
    });
    async function post(path: string, body?: object) {
      const response = await fetch(service.url + path, {
        method: "POST",
        body: JSON.stringify(body),
      });
      return { status: response.status, ...((await response.json()) as object) };
    }
    const failed = async () => (await fetch(`${service.url}/failed`)).json();
    const mail = async (method: string, id: string) =>
      (await fetch(`${service.url}/mail/${encodeURIComponent(id)}`, { method })).json();
    return { ...service, post, failed, mail };
  }
  return { relay, startService };
}

test("mail outlasts an outage of the relay and a restart, and an id is queued once", async () => {
  const { relay, startService } = await setUp();
  // In this order, the service cannot be given the relay's port.
  const first = await startService();
  await relay.stop();
  const mail = { ...welcome, id: "welcome:42" };
  expect(await first.post("/mail", mail)).toMatchObject({ status: 202, duplicate: false });
  await first.post("/mail", { ...welcome, subject: "Soon", delayMs: 1000 });
  await first.post("/mail", { ...welcome, subject: "Tomorrow", delayMs: 86_400_000 });
  await first.printed(/fetch failed/);
  expect(await first.stop()).toMatchObject({ code: 0, stderr: "" });

  const mended = await startRelay(relay.port);
  const second = await startService();
  expect(await second.post("/mail", mail)).toMatchObject({ status: 202, duplicate: true });
  await eventually(() => expect(mended.subjects().sort()).toEqual(["Soon", "Welcome"]));
  expect(await second.failed()).toEqual([]);
});

test("dead letters say why they failed and can be redriven, and bad requests are refused", async () => {
  const { relay, startService } = await setUp({ ATTEMPTS: "2" });
  const service = await startService();
  for (const bad of [
    { to: 1 },
    { ...welcome, delayMs: "soon" },
    { ...welcome, id: "x".repeat(999) },
  ])
    expect(await service.post("/mail", bad)).toMatchObject({ status: 400 });

  await service.post("/mail", { ...welcome, to: "nobody" });
  const error = "The relay answered 422: no such address";
  const refused = { to: "nobody", failure: { reason: "final", deliveries: 1, error } };
  await eventually(async () => expect(await service.failed()).toMatchObject([refused]));

  await relay.stop();
  await service.post("/mail", welcome);
  const usedUp = { ...welcome, failure: { channel: "mail", reason: "attempts", deliveries: 2 } };
  await eventually(async () => expect(await service.failed()).toMatchObject([refused, usedUp]));

  const mended = await startRelay(relay.port);
  expect(await service.post("/failed/redrive")).toEqual({ status: 200, moved: 2 });
  await eventually(() => expect(mended.subjects()).toEqual(["Welcome"]));
  await eventually(async () => expect(await service.failed()).toMatchObject([refused]));
});

test("a 429 uses no attempt, and removing a mail that is under way ends its request", async () => {
  let requests = 0;
  let wasAborted = false;
  const RELAY_URL = await serve((_request, response) => {
    if (++requests <= 2) response.writeHead(429, { "retry-after": "0" }).end();
    else response.once("close", () => (wasAborted = true));
  });
  const service = await (await setUp({ ATTEMPTS: "1", RELAY_URL })).startService();
  await service.post("/mail", { ...welcome, id: "welcome/42" });
  await eventually(() => expect(requests).toBe(3));
  expect(await service.mail("GET", "welcome/42")).toEqual({ ...welcome, state: "inFlight" });

  expect(await service.mail("DELETE", "welcome/42")).toEqual({ removed: true });
  await eventually(() => expect(wasAborted).toBe(true), 5000);
  expect(await service.mail("GET", "welcome/42")).toEqual({ error: "No unsent mail has that id." });
});

test("a new pattern moves the digest that waits", async () => {
  const { relay, startService } = await setUp();
  await (await startService()).stop();
  await startService({ DIGEST_CRON: "* * * * * *" });
  await eventually(() => expect(relay.subjects()).not.toEqual([]));
});

test("two services send one digest for each slot, and one carries on alone", async () => {
  const { relay, startService } = await setUp({ DIGEST_CRON: "* * * * * *" });
  const host = await startService();
  const other = await startService();
  const awaitMoreDigests = (count: number) => {
    const wanted = new Set(relay.subjects()).size + count;
    return eventually(() => expect(new Set(relay.subjects()).size).toBeGreaterThanOrEqual(wanted));
  };
  await awaitMoreDigests(2);
  expect(relay.subjects()).toEqual([...new Set(relay.subjects())]);

  expect(await host.stop()).toMatchObject({ code: 0, stderr: "" });
  await other.printed(/Hosting the broker/);
  await awaitMoreDigests(2);
});
