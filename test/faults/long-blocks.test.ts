// A client whose event loop is blocked for about as long as the broker's `silenceMs`.
import { expect, test } from "vitest";
import { SessionClient } from "#internal/client/client";
import { securityOptions } from "../fixtures/keys.mjs";
import { startBroker } from "../support/brokers";
import { recordEvents, socketPath } from "../support/faults";
import { block, receiveBodies } from "../support/messages";

test("what clients send after a block that ended their links is queued once, in order", async () => {
  const keys = securityOptions(true);
  const silenceMs = 1000;
  const tcp = await startBroker("tcp", { silenceMs });
  const ipc = await startBroker("tcp", { silenceMs, listen: `ipc://${socketPath()}` });
  const keyed = await startBroker("tcp", { silenceMs, ...keys.broker });
  const clients = {
    tcp: await tcp.client(),
    ipc: await ipc.client(),
    keyed: await keyed.client(keys.client),
    pingsFirst: await tcp.client(),
    hasUnreadAnswer: await tcp.client(),
  };
  const closer = await tcp.client();
  const events = Object.values(clients).map(recordEvents);
  const linkOf = (name: keyof typeof clients) => SessionClient.sessionOf(clients[name]).link;

  linkOf("hasUnreadAnswer").transmit(0, true);
  block(2 * silenceMs);
  // As when the client's own timer runs before the program's next send.
  linkOf("pingsFirst").tick(silenceMs);
  closer.post("closer", 1);
  await Promise.all([
    closer.close(),
    ...Object.entries(clients).map(([name, client]) => {
      client.post(name, 1);
      return client.send(name, 2);
    }),
  ]);

  for (const [name, client] of Object.entries(clients)) {
    expect(await receiveBodies(client, name, 2)).toEqual([1, 2]);
  }
  expect(events).toEqual(events.map(() => ["disconnect", "restored"]));
  const stats = await Promise.all([tcp, ipc, keyed].map(({ broker }) => broker.stats()));
  expect(stats.map(({ accepted }) => accepted)).toEqual([7, 2, 2]);
});

test("a link that has outlived a long block carries on", async () => {
  const { broker, client } = await startBroker();
  const sender = await client();
  const events = recordEvents(sender);
  // The real time would be 28 s, and a shorter `silenceMs` would leave too little room.
  SessionClient.sessionOf(sender).link["lastSentAt"] -= 29_000;
  await Promise.all([sender.send("jobs", 1), sender.send("jobs", 2)]);
  await sender.send("jobs", 3);
  expect([events, (await broker.stats()).queued]).toEqual([[], 3]);
});
