import { expect, test } from "vitest";
import { run, runNode } from "../support/processes";
import { ANY_PORT, PYTHON } from "../support/zeromq";

test("the example carries a pyzmq program's jobs to a Node consumer", async () => {
  const broker = runNode(["examples/zeromq/broker.mjs", ANY_PORT]);
  const [, url] = await broker.printed(/Push to (\S+)\n/);
  const producer = run(PYTHON, ["examples/zeromq/producer.py", url]);
  expect(await producer.exited).toMatchObject({ code: 0, stderr: "" });
  await broker.printed(/Job: { page: 1 }\nJob: { page: 2 }\nJob: { page: 3 }\n/);
  broker.child.kill("SIGINT");
  expect(await broker.exited).toMatchObject({ code: 0, stderr: "" });
});
