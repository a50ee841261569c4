import { expect, test } from "vitest";
import { receiveBodies } from "../support/messages";
import { bytes, nodePeer, startGateway } from "../support/zeromq";

test("a body goes out as bytes, UTF-8 or JSON", async () => {
  const { client, join } = await startGateway("push");
  const peer = await join(nodePeer("PULL"));
  const cases = [
    [Uint8Array.of(0, 255), ["\0\xff"]],
    ["é", ["\xc3\xa9"]],
    ["", [""]],
    [null, ["null"]],
    [1.5, ["1.5"]],
    [7n, ["7"]],
    [{ id: 2n ** 63n - 1n }, ['{"id":"9223372036854775807"}']],
    [[], ["[]"]],
    [["a", "b"], ['["a","b"]']],
    [
      [bytes("topic"), "text", { n: 1 }],
      ["topic", "text", '{"n":1}'],
    ],
    [{ at: new Date(0), data: bytes("hi") }, ['{"at":"1970-01-01T00:00:00.000Z","data":"aGk="}']],
    [{ data: new Uint8Array(300) }, [`{"data":"${"A".repeat(400)}"}`]],
  ];
  for (const [body, frames] of cases) {
    await client.send("work", body);
    expect(await peer.receive()).toEqual(frames);
  }
});

test("json parses the last frame, and a message that is not JSON is dropped alone", async () => {
  const { broker, client, join, reaches, warnings } = await startGateway("pull", { json: true });
  const peer = await join(nodePeer("PUSH"));
  const deep = "[".repeat(500) + "]".repeat(500);
  for (const text of ['{"n":1}', "{secret", "", '"\xff"', deep, "\xef\xbb\xbfnull"])
    await peer.send(text);
  await peer.send("topic", "[2]");
  expect(await receiveBodies(client, "work", 3)).toEqual([{ n: 1 }, null, [bytes("topic"), [2]]]);
  await reaches({ received: 7, dropped: 4 });
  expect(warnings[0]).toMatch(/^zeromq.dropped: .* is not JSON/);
  expect(warnings.join()).not.toContain("secret");
  expect(await broker.metrics()).toContain("\nheadrace_zeromq_messages_dropped_total 4\n");
});
