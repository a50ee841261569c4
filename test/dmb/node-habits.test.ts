import { expect, onTestFinished, test, vi } from "vitest";
import { channelsClient, startDmb } from "../support/dmb";
import { block, range } from "../support/messages";

async function startSubscribed(options = {}, brokerOptions = {}) {
  const client = channelsClient({ port: (await startDmb(brokerOptions)).port, ...options });
  await client.subscribe("jobs");
  return client;
}

test("an answer that came while the caller was busy is no timeout", async () => {
  const client = await startSubscribed({ timeoutMs: 300 });
  const sent = client.send("jobs", { n: 1 });
  block(600);
  await sent;
  expect(await client.receive("jobs")).toEqual({ n: 1 });
});

test("the client and the listener work under fake timers", async () => {
  const { port } = await startDmb();
  vi.useFakeTimers({ toFake: ["setTimeout", "setInterval", "setImmediate", "Date"] });
  onTestFinished(() => void vi.useRealTimers());
  const client = channelsClient({ port });
  await client.subscribe("jobs");
  const sent = client.send("jobs", { n: 1 });
  vi.advanceTimersByTime(3_600_000);
  await sent;
  expect(await client.receive("jobs")).toEqual({ n: 1 });
  await expect(client.receive("jobs", { timeoutMs: 1 })).rejects.toMatchObject({ code: "TIMEOUT" });
});

test.each([3, 300, 30_000])("%i bytes can be transferred, and pin no others", async (size) => {
  const client = await startSubscribed();
  await Promise.all(range(3).map((n) => client.send("jobs", { data: Buffer.alloc(size, n) })));
  for (const n of range(3)) {
    const { data } = await client.receive("jobs");
    expect(data.buffer.byteLength).toBeLessThan(size + 16);
    const moved = structuredClone(data, { transfer: [data.buffer] });
    expect(Buffer.alloc(size, n).equals(moved)).toBe(true);
  }
});

test("64-bit integers can arrive as numbers", async () => {
  const client = await startSubscribed({ int64: "number" });
  await client.send("jobs", { at: 2n ** 40n, wide: 2n ** 60n });
  expect(await client.receive("jobs")).toEqual({ at: 2 ** 40, wide: 2n ** 60n });
});

test.each(["send", "receive"])("the stack of a failed %s names its caller", async (method) => {
  const client = await startSubscribed({}, { capacity: 1 });
  await client.send("full", {});
  async function chargeCustomer() {
    await (method === "send" ? client.send("full", {}) : client.receive("jobs", { timeoutMs: 1 }));
  }
  await expect(chargeCustomer()).rejects.toMatchObject({
    stack: expect.stringContaining("chargeCustomer"),
  });
});
