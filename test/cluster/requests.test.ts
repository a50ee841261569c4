import { once } from "node:events";
import { expect, test } from "vitest";
import { eventually } from "../support/brokers";
import { expectError, gate, range } from "../support/messages";
import { startBrokers, startNats, startTwo } from "../support/nats";

test("replies, errors and the lack of a responder cross", async () => {
  const { a, b } = await startTwo();
  await expectError(a.request("half", 1), "NO_RESPONDER");
  const responder = await b.respond("half", (number) => {
    if (number % 2) throw new Error("odd");
    return number / 2;
  });
  expect(await Promise.all(range(500).map((number) => a.request("half", 2 * number)))).toEqual(
    range(500),
  );
  await expectError(a.request("half", 1), "REMOTE_ERROR", "odd");
  await responder.unsubscribe();
  await expectError(a.request("half", 2), "NO_RESPONDER");
});

test("brokers take turns for each name, whatever else is called in between", async () => {
  const { url } = await startNats();
  const brokers = await startBrokers([url, url, url]);
  const [caller, ...others] = await Promise.all(brokers.map(({ client }) => client()));
  for (const [index, other] of others.entries())
    for (const name of ["x", "y"]) await other.respond(name, () => `${name}${index}`);
  const replies = await Promise.all(["x", "y", "x", "y"].map((name) => caller.request(name, null)));
  expect(replies.sort()).toEqual(["x0", "x1", "y0", "y1"]);
});

test("a stream crosses with back-pressure, and ending it early stops the responder", async () => {
  const { a, b } = await startTwo();
  let made = 0;
  let stopped = false;
  await b.respond("count", async function* () {
    try {
      for (;;) yield made++;
    } finally {
      stopped = true;
    }
  });
  const parts = [];
  for await (const part of a.requestStream("count", null)) if (parts.push(part) === 100) break;
  expect(parts).toEqual(range(100));
  await eventually(() => expect(stopped).toBe(true));
  expect(made).toBeLessThanOrEqual(116);
});

test("a caller that gives up or goes is made known to the responder", async () => {
  const { a, b } = await startTwo();
  const signals = [];
  await b.respond("wait", (_, { signal }) => (signals.push(signal), once(signal, "abort")));
  const giveUp = new AbortController();
  const calls = Promise.allSettled([
    a.request("wait", 1, { signal: giveUp.signal }),
    a.request("wait", 2),
  ]);
  await eventually(() => expect(signals.length).toBe(2));
  giveUp.abort();
  await eventually(() => expect(signals.map(({ aborted }) => aborted)).toEqual([true, false]));
  await a.close();
  await eventually(() => expect(signals[1].aborted).toBe(true));
  await calls;
});

test("a slow reply outlasts the keep-alive, and a broker that goes fails its calls", async () => {
  const { a, b, brokers } = await startTwo();
  await b.respond("slow", () => new Promise((resolve) => setTimeout(resolve, 5000, "done")));
  expect(await a.request("slow", null, { timeoutMs: Infinity })).toBe("done");

  const started = gate();
  await b.respond("never", () => (started.open(), new Promise(() => {})));
  const call = a.request("never", null, { timeoutMs: Infinity });
  call.catch(() => {});
  await started.opened;
  await brokers[1].broker.close();
  await expectError(call, "OUTCOME_UNKNOWN");
});
