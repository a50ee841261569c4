import { mkdirSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { attempt, emptyProject, output } from "../support/installs";
import { copyPrograms, type Installed, ROUND_TRIP } from "./installed";

const BUN = `@oven/bun-linux-${process.arch === "arm64" ? "aarch64" : process.arch}`;
const NODE = `node-linux-${process.arch}`;
const PNPM = `@pnpm/exe.linux-${process.arch}`;
const NO_REPORTS = { DO_NOT_TRACK: "1" };

export async function installOtherTools(scratch: string) {
  const packages = [`${BUN}@1.5.0`, `${NODE}@24.24.0`, `${PNPM}@12.30.1`, "jest@30.5.2"];
  const flags = ["--ignore-scripts", "--no-bin-links"];
  await output(emptyProject(join(scratch, "tools")), ["npm", "install", ...flags, ...packages]);
}

export function describeOtherTools(installed: Installed) {
  const tool = (...path: string[]) => join(installed.scratch, "tools/node_modules", ...path);

  describe.each([
    ["Bun", BUN, "bin/bun"],
    ["Node 24", NODE, "bin/node"],
  ])("in %s", (_, ...path) => {
    test.each(["plain", "keyed", "durable"])("a broker and a client work: %s", async (kind) => {
      const command = [tool(...path), "round-trip.mjs", kind];
      expect(await output(installed.project, command, NO_REPORTS)).toBe(ROUND_TRIP);
    });
  });

  test.each(["missing", "Bun itself"])(
    "in Bun, keys ask for Node if `node` is %s",
    async (node) => {
      const PATH = join(installed.scratch, `node is ${node}`);
      mkdirSync(PATH);
      if (node !== "missing") symlinkSync(tool(BUN, "bin/bun"), join(PATH, "node"));
      const command = [tool(BUN, "bin/bun"), "round-trip.mjs", "keyed"];
      const { stderr } = await attempt(installed.project, command, { ...NO_REPORTS, PATH });
      expect(stderr).toContain("In Bun, a client with keys needs Node.js");
    },
  );

  test("pnpm adds the tarball with no script to approve", async () => {
    const project = emptyProject(join(installed.scratch, "pnpm"));
    const store = `--store-dir=${join(installed.scratch, "pnpm store")}`;
    await output(project, [tool(PNPM, "pnpm"), "add", store, installed.tarball]);
    copyPrograms(project);
    expect(await output(project, ["node", "round-trip.mjs", "keyed"])).toBe(ROUND_TRIP);
  });

  test("Jest runs with real and fake timers, and finds no open handle", async () => {
    const cache = `--cacheDirectory=${join(installed.scratch, "jest cache")}`;
    const flags = ["--detectOpenHandles", "--testTimeout=90000", "--no-watchman", cache];
    const jest = ["node", tool("jest/bin/jest.js"), ...flags, "--testRegex=jest-suite"];
    const { failed, stderr, stdout } = await attempt(installed.project, jest);
    expect(failed, stderr).toBe(false);
    expect(stderr).toContain("6 passed, 6 total");
    expect(stdout + stderr).not.toMatch(/open handle/);
  });
}
