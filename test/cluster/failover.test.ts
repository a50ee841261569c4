import { setTimeout as sleep } from "node:timers/promises";
import { expect, onTestFinished, test } from "vitest";
import { closeNats, connectToNats } from "#internal/cluster/nats/connection";
import { eventually } from "../support/brokers";
import { block, range } from "../support/messages";
import { startNats, watchNats } from "../support/nats";
import { startProxy } from "../support/proxy";

/** Silence of 1.2 s ends a connection. */
const IMPATIENT = { pingInterval: 400 };
const BODY = Buffer.alloc(100_000);

/** A broker's connection, which begins at the first server, and the changes that it reports. */
async function join(servers: string[], options = {}) {
  const nats = { noRandomize: true, ...options };
  const connection = await connectToNats({ servers, name: "test", nats });
  onTestFinished(() => closeNats(connection));
  const changes: string[] = [];
  void (async () => {
    for await (const status of connection.status()) {
      if (["disconnect", "reconnect", "ldm"].includes(status.type)) {
        changes.push(`${status.type} nats://${status.server}`);
      }
    }
  })();
  return { connection, changes };
}

test("a burst that takes longer to write than NATS may be silent keeps the connection", async () => {
  const proxy = await startProxy((await startNats()).url, 1000);
  const { connection, changes } = await join([proxy.url.replace("tcp:", "nats:")], IMPATIENT);
  range(25).forEach(() => connection.publish("burst", BODY));
  await connection.flush();
  expect(changes).toEqual([]);
});

test("a message that takes longer to read than NATS may be silent keeps the connection", async () => {
  const nats = await startNats();
  const proxy = await startProxy(nats.url, 400);
  const { connection, changes } = await join([proxy.url.replace("tcp:", "nats:")], IMPATIENT);
  let received = 0;
  connection.subscribe("large", { callback: (_, { data }) => void (received = data.length) });
  await connection.flush();
  (await watchNats(nats.url)).publish("large", Buffer.alloc(1_000_000));
  await eventually(() => expect(received).toBe(1_000_000));
  expect(changes).toEqual([]);
});

test("a blocked event loop is not silence from NATS", async () => {
  const { connection, changes } = await join([(await startNats()).url], IMPATIENT);
  block(1500);
  // The overdue check comes first.
  await sleep(1);
  await connection.flush();
  expect(changes).toEqual([]);
});

test.each([
  ["a trickle", 1],
  ["more than its socket holds", 500_000],
])("a frozen server that is sent %s is left for another, and not tried first", async (_, size) => {
  const [first, second] = await Promise.all([startNats(), startNats()]);
  // To wait for the frozen server's greeting would outlast the test.
  const patient = { ...IMPATIENT, timeout: 600_000 };
  const { connection, changes } = await join([first.url, second.url], patient);
  await first.freeze();
  const writer = setInterval(() => connection.publish("more", Buffer.alloc(size)), 20);
  onTestFinished(() => clearInterval(writer));
  await eventually(() =>
    expect(changes).toEqual([`disconnect ${first.url}`, `reconnect ${second.url}`]),
  );
});

test("a server that was down at the start is used later", async () => {
  const [first, second] = await Promise.all([startNats(), startNats()]);
  await first.kill();
  const { changes } = await join([first.url, second.url]);
  await first.start();
  await second.kill();
  await eventually(() => expect(changes.at(-1)).toBe(`reconnect ${first.url}`));
});

test("a server in lame duck mode is left once it has all that was sent, unless it is alone", async () => {
  const [first, second] = await Promise.all([startNats(), startNats()]);
  const alone = await join([first.url]);
  let received = 0;
  alone.connection.subscribe("burst", { callback: () => void received++ });
  await alone.connection.flush();
  const proxy = await startProxy(first.url, 4000);
  const slow = proxy.url.replace("tcp:", "nats:");
  const { connection, changes } = await join([slow, second.url]);
  range(20).forEach(() => connection.publish("burst", BODY));
  first.signal("SIGUSR2");
  await eventually(() =>
    expect(changes).toEqual([`ldm ${slow}`, `disconnect ${slow}`, `reconnect ${second.url}`]),
  );
  // The server still runs, and has dropped nobody.
  await alone.connection.flush();
  expect(received).toBe(20);
  expect(alone.changes).toEqual([`ldm ${first.url}`]);
});
