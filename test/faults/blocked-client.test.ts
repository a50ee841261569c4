import { expect, test } from "vitest";
import { startBroker } from "../support/brokers";
import { fixturePath } from "../support/faults";
import { runNode } from "../support/processes";

test("a client blocked for 10 s keeps its link and groups, and sees no duplicate", async () => {
  const { broker, url, client } = await startBroker();
  const sender = await client();
  const blocked = runNode([fixturePath("blocked-client"), url]);
  const numbers = [...Array(2000).keys()];
  await blocked.printed(/ready/);
  for (const number of numbers.slice(0, 1000)) sender.groupPost("room", number);
  await blocked.printed(/blocked/);
  for (const number of numbers.slice(1000)) sender.groupPost("room", number);
  await sender.groupSend("room", "end");

  const { code, stdout, stderr } = await blocked.exited;
  expect({ code, stderr }).toEqual({ code: 0, stderr: "" });
  expect(JSON.parse(stdout.split("\n")[2])).toEqual({ bodies: numbers, events: [], members: 1 });
  expect(await broker.stats()).toMatchObject({ clientsLost: 0, redelivered: 0, queued: 1 });
});
