import { expect, test } from "vitest";
import { range } from "../support/messages";
import { runNode } from "../support/processes";

test("the example carries a line between the workers of a node:cluster", async () => {
  const server = runNode(["examples/socket-io-cluster/server.mjs", "0"]);
  const [, url] = await server.printed(/Listening on (\S+)\n/);
  const people = [];
  for (const count of range(3, 1)) {
    const person = runNode(["examples/socket-io-cluster/chat.mjs", url]);
    await person.printed(new RegExp(`People here: ${count}`));
    people.push(person);
  }
  people.forEach(({ child }, at) => child.stdin.write(`hello ${at}\n`));
  const workers = new Set();
  for (const person of people) {
    for (const at of range(3)) {
      workers.add((await person.printed(new RegExp(`on worker (\\d): "hello ${at}"`)))[1]);
    }
  }
  expect(workers.size).toBe(3);
  for (const person of people) {
    person.child.stdin.end();
    expect(await person.exited).toMatchObject({ code: 0, stderr: "" });
  }
  server.child.kill("SIGINT");
  expect(await server.exited).toMatchObject({ code: 0, stderr: "" });
});
