import { type Client, connect } from "headrace";
import { describe, expect, test } from "vitest";
import { eventually, TRANSPORTS } from "../support/brokers";
import { socketPath } from "../support/faults";
import { expectError, startPair, warningsOf } from "../support/messages";

const FAILING: Record<string, (client: Client) => Promise<unknown>> = {
  send: (client) => client.send("full", 0),
  "send with a signal": (client) =>
    client.send("full", 0, { signal: new AbortController().signal }),
  confirm: (client) => (client.post("full", 0, { ttlMs: 1 }), client.confirm()),
  request: (client) => client.request("nobody", 0),
  requestStream: (client) => client.requestStream("nobody", 0).next(),
  receive: (client) => client.receive("empty", { timeoutMs: 1 }),
  subscribe: (client) => client.subscribe(`a.${"0".repeat(24)}!b`),
  groupAdd: (client) => client.groupAdd("second", "jobs"),
  connect: () => connect(`ipc://${socketPath()}`, { timeoutMs: 10 }),
};

describe.each(TRANSPORTS)("over %s", (transport) => {
  test.each(Object.keys(FAILING))("the stack of a failed %s names its caller", async (method) => {
    const { a } = await startPair(transport, { capacity: 1, maxGroups: 1 });
    await Promise.all([a.send("full", 0), a.groupAdd("first", "jobs")]);
    async function chargeCustomer() {
      await FAILING[method](a);
    }
    await expect(chargeCustomer()).rejects.toMatchObject({
      stack: expect.stringContaining("chargeCustomer"),
    });
  });

  test.each([
    [
      Object.assign(new RangeError("no such user"), { code: "NOT_FOUND" }),
      { name: "RangeError", code: "NOT_FOUND" },
    ],
    [
      { code: 404, message: "no such user" },
      { name: "Error", code: 404 },
    ],
    [{ problem: "no such user" }, { message: "{ problem: 'no such user' }" }],
    [
      new AggregateError([new Error("no such user"), "no such group"]),
      { name: "AggregateError", message: "no such user; no such group" },
    ],
    ["no such user", { message: "no such user" }],
    [
      Object.assign(new Error("no such user"), { code: "x".repeat(300) }),
      { message: "no such user" },
    ],
  ])("what a responder throws reaches its caller (%#)", async (thrown, cause) => {
    const { a, b } = await startPair(transport);
    await b.respond("find", () => Promise.reject(thrown));
    const error = await expectError(a.request("find", 0), "REMOTE_ERROR", "no such user");
    expect(error.cause).toMatchObject(cause);
  });

  test("a handler's warning says which message failed, and keeps the body out of its text", async () => {
    const { a, b } = await startPair(transport);
    const warnings = warningsOf(b);
    await b.subscribeGroup("room.*", () => Promise.reject(new Error("boom")));
    await a.groupSend("room.1", { token: "secret" });
    await eventually(() => expect(warnings).toHaveLength(1));
    expect(warnings[0]).toMatchObject({
      message: 'The handler for "room.*" threw: boom (attempt 1, sent to group "room.1")',
      channel: "room.*",
      group: "room.1",
      deliveries: 1,
      body: { token: "secret" },
    });
  });
});
