import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect, test, vi } from "vitest";
import { emptyProject, output, SLOW_STEP_MS } from "../support/installs";
import { range } from "../support/messages";
import { ROOT } from "../support/processes";

vi.setConfig({ hookTimeout: SLOW_STEP_MS });

const NODE_22 = `node-linux-${process.arch}`;

describe.runIf(process.platform === "linux")("beside another SQLite", () => {
  let scratch: string;
  const installed = (...path: string[]) => join(scratch, "project/node_modules", ...path);

  beforeAll(async () => {
    scratch = mkdtempSync(join(tmpdir(), "headrace-sqlite-"));
    const project = emptyProject(join(scratch, "project"));
    const packages = ["better-sqlite3@12.11.1", `${NODE_22}@22.24.0`];
    await output(project, ["npm", "install", "--ignore-scripts", "--no-bin-links", ...packages]);
    // Its own build and link flags, but with this Node's headers and without the optimiser's minutes.
    await output(installed("better-sqlite3"), ["npm", "run", "build-release"], {
      npm_config_nodedir: join(process.execPath, "../.."),
      CFLAGS: "-O0",
      CXXFLAGS: "-O0",
    });
  });

  afterAll(() => rmSync(scratch, { recursive: true }));

  async function expectBothToWork(node: string, library: string, order: string) {
    const folder = mkdtempSync(join(scratch, "data-"));
    const fixture = "test/fixtures/sqlite-neighbour.mjs";
    const printed = await output(ROOT, [node, fixture, library, folder, order]);
    expect(JSON.parse(printed)).toEqual([range(20), range(20)]);
  }

  test.each(["before", "after"])("better-sqlite3 works, loaded %s the broker", (order) =>
    expectBothToWork(process.execPath, installed("better-sqlite3"), order),
  );

  test.each(["before", "after"])("Node 22's node:sqlite works, loaded %s the broker", (order) =>
    expectBothToWork(installed(NODE_22, "bin/node"), "node:sqlite", order),
  );

  test("the addon neither exports nor imports a symbol of SQLite", async () => {
    const symbols = await output(ROOT, ["nm", "--dynamic", "build/addon/Release/headrace.node"]);
    expect(symbols).toContain("napi_register_module_v1");
    expect(symbols).not.toMatch(/ sqlite3/);
  });
});
