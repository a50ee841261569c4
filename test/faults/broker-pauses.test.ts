import { setTimeout as sleep } from "node:timers/promises";
import { connect } from "headrace";
import { expect, test } from "vitest";
import { closing, eventually, startBroker } from "../support/brokers";
import { recordEvents, socketPath } from "../support/faults";
import { collect, range, reader } from "../support/messages";
import { serve } from "../support/processes";

test("a broker that was stopped and continued blames no client for the pause", async () => {
  const { child, url, freeze } = await serve(undefined, ["--silence", "1500ms"]);
  const client = closing(await connect(url, { timeoutMs: 30_000 }));
  await client.send("jobs", 0);
  const job = await reader(await client.subscribe("jobs", { ack: true, ackTimeoutMs: 1500 }))();
  await freeze();
  await sleep(2000);
  child.kill("SIGCONT");
  await client.stats();
  job.ack();
  expect(await client.stats()).toMatchObject({ consumed: 1, delivered: 1, clientsLost: 0 });
});

test("a group send that was held during a restart reaches every client that was waiting", async () => {
  const listen = `ipc://${socketPath()}`;
  const { broker, client } = await startBroker("tcp", { listen });
  const sender = await client({ timeoutMs: 30_000 });
  const events = recordEvents(sender);
  const heard = await Promise.all(
    range(10).map(async (index) => {
      const member = await client();
      const own = member.newChannel();
      if (index % 2 === 0) await member.groupAdd("room", own);
      const bodies = await collect(member, own);
      if (index % 2 === 1) await member.subscribeGroup("ro*", ({ body }) => void bodies.push(body));
      return bodies;
    }),
  );
  await broker.close();
  await eventually(() => expect(events).toEqual(["disconnect"]));
  const sent = sender.groupSend("room", "held");
  // Long enough for the clients' attempts to spread apart.
  await sleep(600);
  await startBroker("tcp", { listen });
  await sent;
  await sender.groupSend("room", "later");
  await eventually(() => expect(heard).toEqual(Array(10).fill(["held", "later"])));
});
