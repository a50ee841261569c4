import { expect, test } from "vitest";
import { startBroker } from "../support/brokers";
import { statsReach } from "../support/messages";
import { runNode } from "../support/processes";

test("the chat room carries a line to everyone, and forgets those who leave", async () => {
  const { url, broker } = await startBroker();
  const people = ["first", "second"].map((name) =>
    runNode(["examples/chat-room/chat.mjs", url, name]),
  );
  for (const person of people) await person.printed(/People here/);

  people[0].child.stdin.write("hello\u0007there\n");
  for (const person of people) {
    await person.printed(/first: hello there\n/);
    person.child.stdin.end();
    expect(await person.exited).toMatchObject({ code: 0, stderr: "" });
  }
  await statsReach(broker, { groups: 0, channels: 0 });
});
