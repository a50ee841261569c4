import { connect } from "headrace";
import { expect, test } from "vitest";
import { closing, startBroker } from "../support/brokers";
import { startProxy } from "../support/proxy";

test("a message that takes longer to cross than a ping may wait still arrives", async () => {
  const { url, client } = await startBroker();
  const proxy = await startProxy(url, 100);
  const far = closing(await connect(proxy.url, { timeoutMs: 60_000 }));
  const near = await client();
  const body = Buffer.alloc(600_000, "slow");
  const [down, up] = await Promise.all([
    far.receive("down", { timeoutMs: 60_000 }),
    near.receive("up", { timeoutMs: 60_000 }),
    near.send("down", body),
    far.send("up", body),
  ]);
  expect([body.equals(down.body), body.equals(up.body)]).toEqual([true, true]);
});
