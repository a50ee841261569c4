import { expect, test, vi } from "vitest";
import { SessionClient } from "#internal/client/client";
import { eventually, startBroker } from "../support/brokers";
import { bodiesIn } from "../support/durability";
import { socketPath, startBehindProxy } from "../support/faults";
import { receiveBodies, statsReach } from "../support/messages";

const numbers = (count: number) => Array.from({ length: count }, (_, number) => number);

test("keyed sends of one tick travel as a run, and each has its own result and key", async () => {
  const client = await (await startBroker()).client();
  const odd = ["é", "a😀", "\0", "x".repeat(255), "€".repeat(85)];
  const keys = [...odd, ...numbers(3000).map((number) => `order:${number % 2900}`)];
  const { bytesIn } = await client.stats();
  const results = await Promise.all(keys.map((key) => client.send("jobs", null, { key })));
  expect(results).toEqual(keys.map((key, index) => ({ duplicate: keys.indexOf(key) < index })));
  // An op for each would take 40 bytes by itself.
  expect((await client.stats()).bytesIn - bytesIn).toBeLessThan(20 * keys.length);

  const messages: { key?: string }[] = [];
  await client.subscribe("jobs", (message) => void messages.push(message));
  await eventually(() => expect(messages.map(({ key }) => key)).toEqual([...new Set(keys)]));
});

test("a run that was partly queued is repeated from its first message without an answer", async () => {
  const { proxy, far, near } = await startBehindProxy({ graceMs: 0, capacity: 2 });
  const sends = numbers(5).map((body) => far.send("jobs", body, { key: `${body}`, wait: true }));
  await sends[1];
  proxy.sever();
  await statsReach(near, { clientsLost: 1 });
  proxy.mend();
  expect(await receiveBodies(near, "jobs", 5)).toEqual(numbers(5));
  expect(await Promise.all(sends)).toEqual(Array(5).fill({ duplicate: false }));
  expect(await near.stats()).toMatchObject({ accepted: 5, duplicates: 0 });
  await far.close();
});

test("an older broker that takes over gets the runs that were made for a newer one, in order", async () => {
  const listen = `ipc://${socketPath()}`;
  const first = await startBroker("tcp", { listen });
  const client = await first.client({ timeoutMs: 60_000 });
  await first.broker.close();
  await eventually(() => expect(client.connected).toBe(false));

  const sends = [0, 1, 0, 2].map((body) => client.send("jobs", body, { key: `${body}` }));
  client.post("jobs", "plain");
  for (const body of numbers(5000)) client.post("many", body, { key: `${body}` });
  const { link } = SessionClient.sessionOf(client);
  vi.spyOn(link, "has").mockImplementation((feature) => feature === "jobs");
  await startBroker("tcp", { listen });
  const results = await Promise.all(sends);
  expect(results.map(({ duplicate }) => duplicate)).toEqual([false, false, true, false]);
  await client.confirm();
  expect(await bodiesIn(client, "jobs")).toEqual([0, 1, 2, "plain"]);
  expect(await receiveBodies(client, "many", 5000)).toEqual(numbers(5000));
  await client.close();
});
