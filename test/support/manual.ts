import { mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { onTestFinished } from "vitest";
import { ROOT, runNode } from "./processes";

export interface Snippet {
  heading: string;
  language: string;
  code: string;
  /** The `text` block that comes next, if any. */
  prints: string | undefined;
}

/** The JavaScript and TypeScript on a page, in order. */
export function snippetsOf(page: string): Snippet[] {
  const snippets: Snippet[] = [];
  let heading = "";
  const parts = /^#+ ([^\n]+)$|^```(\w+)\n([^]*?)^```$/gm;
  for (const [, title, language, code] of readFileSync(join(ROOT, page), "utf8").matchAll(parts)) {
    if (title) heading = title;
    else if (/^[jt]s$/.test(language))
      snippets.push({ heading, language, code, prints: undefined });
    else if (language === "text") snippets.at(-1)!.prints = code;
  }
  return snippets;
}

/** A reader's project, with this checkout installed in it. It ends with the test. */
export function readersProject() {
  const folder = mkdtempSync(join(tmpdir(), "headrace-reader-"));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  mkdirSync(join(folder, "node_modules"));
  symlinkSync(ROOT, join(folder, "node_modules/headrace"));
  symlinkSync(join(ROOT, "node_modules/@types"), join(folder, "node_modules/@types"));
  return {
    save: (file: string, code: string) => writeFileSync(join(folder, file), code),
    node: (args: string[], env = {}) =>
      runNode(args, { cwd: folder, env: { ...process.env, NO_COLOR: "1", ...env } }),
  };
}
