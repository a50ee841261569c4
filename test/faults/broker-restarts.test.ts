import { once } from "node:events";
import { createServer } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { connect } from "headrace";
import { expect, onTestFinished, test } from "vitest";
import { closing, eventually, startBroker } from "../support/brokers";
import { recordEvents, socketPath, startBehindProxy } from "../support/faults";
import { collect } from "../support/messages";
import { serve } from "../support/processes";

test.each([
  { outage: "short", outageMs: 0, signal: "SIGTERM", scheme: "ipc" },
  { outage: "long", outageMs: 4000, signal: "SIGKILL", scheme: "tcp" },
] as const)(
  "receivers, groups and responders work again after a $outage outage ($signal, $scheme)",
  async ({ outageMs, signal, scheme }) => {
    const server = await serve(scheme === "ipc" ? `ipc://${socketPath()}` : undefined);
    const client = closing(await connect(server.url, { timeoutMs: 2000 }));
    const other = closing(await connect(server.url));
    const events = recordEvents(client);
    const inbox = client.newChannel();
    await client.groupAdd("discarded", inbox);
    await other.groupAdd("room", inbox);
    await other.groupDiscard("discarded", inbox);
    const heard = await collect(client, inbox);
    await client.subscribeGroup("prices.*", ({ body }) => void heard.push(body));
    await client.respond("double", (number) => 2 * number);
    const looped = (await client.subscribe("loop", { ack: true }))[Symbol.asyncIterator]().next();
    const received = client.receive("single", { timeoutMs: 60_000 });
    await client.stats();

    server.child.kill(signal);
    await server.exited;
    await sleep(outageMs);
    await serve(server.url);
    await eventually(() => expect(events).toEqual(["disconnect", "restored"]));
    expect(await client.groupMembers("discarded")).toEqual([]);

    await other.groupSend("room", "to the room");
    await other.groupSend("prices.tea", "a price");
    await other.send("loop", "to the loop");
    await other.send("single", "just one");
    expect(await other.request("double", 21)).toBe(42);
    expect((await looped).value.body).toBe("to the loop");
    expect((await received).body).toBe("just one");
    await eventually(() => expect(heard.sort()).toEqual(["a price", "to the room"]));
  },
);

test("close with no broker returns by its deadline and says what was lost", async () => {
  const { broker, client } = await startBroker();
  const [busy, idle] = [await client({ timeoutMs: 600_000 }), await client({ timeoutMs: 600_000 })];
  await idle.subscribe("jobs", () => {});
  await broker.close();
  await eventually(() => expect([busy.connected, idle.connected]).toEqual([false, false]));

  const events = recordEvents(busy);
  for (const job of [1, 2, 3]) busy.post("jobs", job);
  await expect(busy.close({ timeoutMs: 100 })).rejects.toMatchObject({
    code: "TIMEOUT",
    count: 3,
    message: expect.stringContaining("3 messages were lost"),
  });
  expect(events).toEqual([]);
  await idle.close();
});

test("close returns by its deadline from a broker that has stopped answering", async () => {
  const { proxy, far: client } = await startBehindProxy({}, { timeoutMs: 600_000 });
  proxy.freeze();
  client.post("jobs", 1);
  await expect(client.close({ timeoutMs: 100 })).rejects.toMatchObject({
    code: "OUTCOME_UNKNOWN",
    count: 1,
  });
});

test("connect says so when something other than a broker answers", async () => {
  const path = socketPath();
  const server = createServer((socket) => socket.on("error", () => {}).end("Hello! ".repeat(20)));
  onTestFinished(() => void server.close());
  await once(server.listen(path), "listening");
  await expect(connect(`ipc://${path}`)).rejects.toMatchObject({ code: "PROTOCOL_MISMATCH" });
});

test("connect waits for a broker that starts late, and is UNREACHABLE without one", async () => {
  const url = `ipc://${socketPath()}`;
  await expect(connect(url, { timeoutMs: 100 })).rejects.toMatchObject({ code: "UNREACHABLE" });
  const connecting = connect(url, { timeoutMs: 30_000 });
  await startBroker("tcp", { listen: url });
  expect(closing(await connecting).connected).toBe(true);
});
