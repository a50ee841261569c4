import { expect, test } from "vitest";
import { runNode } from "../support/processes";

test("channel maps check names and infer bodies", async () => {
  const compiler = runNode(["node_modules/typescript/bin/tsc", "-p", "test/types"]);
  expect(await compiler.exited).toMatchObject({ code: 0, stdout: "" });
});
