import { expect, test } from "vitest";
import { startBroker } from "../support/brokers";
import { range, statsReach } from "../support/messages";
import { runNode } from "../support/processes";

test("the work queue shares its jobs between two workers", async () => {
  const { url } = await startBroker();
  const workers = range(2).map(() => runNode(["examples/work-queue/worker.mjs", url]));
  for (const worker of workers) await worker.printed(/Waiting for jobs/);

  const producer = await runNode(["examples/work-queue/producer.mjs", url]).exited;
  expect(producer).toMatchObject({ code: 0, stderr: "" });
  const results = range(10, 1).map((number) => `${number} squared is ${number * number}`);
  expect(producer.stdout.trim().split("\n").sort()).toEqual(results.sort());
  for (const worker of workers) {
    worker.child.kill("SIGINT");
    expect(await worker.exited).toMatchObject({
      code: 0,
      stdout: expect.stringMatching("Working on"),
      stderr: "",
    });
  }
});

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
