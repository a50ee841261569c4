import { once } from "node:events";
import { createServer, type ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import { dirname, join } from "node:path";
import { json } from "node:stream/consumers";
import { connect } from "headrace";
import { expect, onTestFinished, test } from "vitest";
import { eventually } from "../support/brokers";
import { socketPath } from "../support/faults";
import { ROOT, runNode } from "../support/processes";

const MINUTE_MS = 60_000;

/** The example's programs, in a folder of their own. */
function setUp() {
  const cwd = dirname(socketPath());
  const start = (file: string, args: string[], env = {}) =>
    runNode([`${ROOT}examples/webhooks/${file}`, ...args], {
      cwd,
      env: { ...process.env, ...env },
    });
  return {
    start,
    send: async (...args: string[]) => (await start("send.mjs", args).exited).stdout,
    async startService(RECEIVER_URL: string) {
      const service = start("service.mjs", [], { RECEIVER_URL });
      await service.printed(/Delivering to/);
      return service;
    },
    async connectClient() {
      const client = await connect(`ipc://${join(cwd, "data", "broker.sock")}`);
      onTestFinished(() => client.close());
      return client;
    },
  };
}

/** Endpoints whose answers the test chooses. */
async function serve(answer: (tenant: string, id: string, response: ServerResponse) => unknown) {
  const requests: Record<string, string[]> = {};
  const server = createServer(async (request, response) => {
    const tenant = request.url!.slice(1);
    const { id } = (await json(request)) as { id: string };
    (requests[tenant] ??= []).push(id);
    answer(tenant, id, response);
  }).listen(0, "127.0.0.1");
  onTestFinished(() => server.close().closeAllConnections());
  await once(server, "listening");
  return { requests, url: `http://127.0.0.1:${(server.address() as AddressInfo).port}` };
}

test("each tenant's webhooks arrive in order through a 429, and an event is queued once", async () => {
  const { start, send, startService } = setUp();
  const receiver = start("receiver.mjs", [], { PORT: "0" });
  const [, url] = await receiver.printed(/ on (\S+)\n/);
  await startService(url);
  const [acme] = await Promise.all([send("acme", ..."123145"), send("globex", ..."12345")]);
  expect(acme).toContain("3: queued\n1: duplicate\n4: queued\n");

  const answers = ["1 200", "2 200", "3 200", "4 429", "4 200", "5 200"];
  for (const path of ["/acme", "/globex"]) {
    await receiver.printed(new RegExp(`${path} 5 200\n`));
    const lines = receiver.output.stdout.split("\n").filter((line) => line.startsWith(path));
    expect(lines).toEqual(answers.map((answer) => `${path} ${answer}`));
  }
});

test("a snooze follows Retry-After, and neither it nor a backlog holds up another tenant", async () => {
  const began = Date.now();
  const snoozes: Record<string, [retryAfter: string, minutes: number]> = {
    seconds: ["600", 10],
    date: [new Date(began + 20 * MINUTE_MS).toUTCString(), 20],
    capped: ["99999999", 60],
    unreadable: ["soon", 1],
  };
  const { requests, url } = await serve((tenant, _id, response) => {
    if (tenant in snoozes) response.writeHead(429, { "retry-after": snoozes[tenant][0] });
    response.end();
  });
  const { send, startService, connectClient } = setUp();
  await startService(url);
  const client = await connectClient();
  const queue = (lane: string, id: string) =>
    client.send("webhooks", { id }, { lane, key: lane + id });

  for (const [tenant, [, minutes]] of Object.entries(snoozes)) {
    await Promise.all([queue(tenant, "1"), queue(tenant, "2")]);
    const { dueAt } = await eventually(async () => {
      const first = await client.get("webhooks", `${tenant}1`);
      expect(first).toMatchObject({ state: "delayed" });
      return first!;
    });
    // The snooze began between the test's start and now. A date has only whole seconds.
    const snoozedAt = Number(dueAt) - minutes * MINUTE_MS;
    expect(snoozedAt, tenant).toBeGreaterThan(began - 2000);
    expect(snoozedAt, tenant).toBeLessThan(Date.now() + 2000);
  }
  // At its lane's rate, this backlog outlasts the test.
  const backlog = Array.from({ length: 1000 }, (_, index) => `${index}`);
  await Promise.all(backlog.map((id) => queue("busy", id)));

  await send("other", "a", "b");
  await eventually(() => expect(requests.other).toEqual(["a", "b"]));
  for (const tenant in snoozes) expect(requests[tenant]).toEqual(["1"]);
  expect(requests.busy.length).toBeLessThan(backlog.length);
  expect(requests.busy).toEqual(backlog.slice(0, requests.busy.length));
  await client.close();
});

test("a 5xx is retried in its place, a 4xx is final, and a shutdown finishes its request", async () => {
  const statuses = [503, 200, 410];
  let open: ServerResponse | undefined;
  const { requests, url } = await serve((_tenant, id, response) => {
    if (id === "slow") open = response;
    else response.writeHead(statuses.shift() ?? 200).end();
  });
  const { send, startService, connectClient } = setUp();
  const first = await startService(url);
  await send("acme", "retried", "gone", "slow", "last");
  await eventually(() => expect(open).toBeDefined());
  first.child.kill("SIGTERM");
  await first.printed(/Finishing/);
  open!.end();
  expect(await first.exited).toMatchObject({ code: 0, stderr: "" });

  await startService(url);
  await eventually(() => expect(requests.acme).toContain("last"));
  expect(requests.acme).toEqual(["retried", "retried", "gone", "slow", "last"]);
  const client = await connectClient();
  const failure = { reason: "final", deliveries: 1, error: "acme answered 410" };
  const { messages } = await client.peek("webhooks.failed");
  expect(messages).toMatchObject([{ body: { id: "gone" }, lane: "acme", failure }]);
  await client.close();
});
