import { expect, test } from "vitest";
import { runNode } from "../support/processes";

test("the NestJS example bills an order once, on the second attempt", async () => {
  const compiled = await runNode(["node_modules/typescript/bin/tsc", "-p", "examples/nestjs"])
    .exited;
  expect(compiled).toMatchObject({ code: 0, stdout: "" });
  const { code, stdout, stderr } = await runNode(["build/nestjs-example/main.js"]).exited;
  expect({ code, stdout }).toEqual({ code: 0, stdout: "Billed 42 on attempt 2\n" });
  expect(stderr).toContain("The bank is busy.");
});
