import { describe, expect, test } from "vitest";
import { readersProject, snippetsOf } from "../support/manual";
import { ROOT } from "../support/processes";

const TSC = `${ROOT}node_modules/typescript/bin/tsc --strict --skipLibCheck --module nodenext`;
const isWhole = (code: string) => code.includes("import { Broker");

describe.each([
  { page: "README.md", ending: "" },
  { page: "docs/recipes.md", ending: "await broker.close();" },
  { page: "docs/lanes.md", ending: "await broker.close();" },
  { page: "docs/api.md", ending: "await client.close(); await broker.close();" },
])("$page", ({ page, ending }) => {
  const snippets = snippetsOf(page);
  // The others on such a page continue from its first lines.
  const opening = ending ? snippets.shift()!.code : "";

  test.for(snippets)("$heading", async ({ language, code, prints }) => {
    const project = readersProject();
    const program = isWhole(code) ? code : opening + code + ending;
    project.save(`main.m${language}`, program);
    if (language === "ts") {
      const compiled = await project.node([...TSC.split(" "), "main.mts"]).exited;
      expect(compiled).toMatchObject({ code: 0, stdout: "" });
    }
    const { stdout, ...outcome } = await project.node(["main.mjs"]).exited;
    expect(outcome).toMatchObject({ code: 0, stderr: "" });
    if (prints !== undefined) expect(stdout).toBe(prints);
    for (const [, shown] of code.matchAll(/^console\.log\(.*\); \/\/ (.*)$/gm)) {
      expect(stdout.split("\n")).toContain(shown);
    }
  });
});
