// Builds the ES modules that the "module" condition of package.json names. Only bundlers use them:
// in ESM output, they cannot turn CommonJS's `require` of Node's own modules into anything that runs.
import { existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { basename } from "node:path";
import { fileURLToPath } from "node:url";
import { buildSync } from "esbuild";

const root = fileURLToPath(new URL("..", import.meta.url));
const outdir = `${root}dist/esm`;

/** Returns the paths of the output. A file whose text is the same is not touched. */
export function buildForBundlers() {
  const { exports } = JSON.parse(readFileSync(`${root}package.json`, "utf8"));
  const entries = Object.values(exports).filter((entry) => entry.module);
  const { outputFiles } = buildSync({
    absWorkingDir: root,
    entryPoints: entries.map((entry) => ({
      in: entry.default.replace(/^\.\/dist(.*)\.js$/, "./src$1.ts"),
      out: basename(entry.module, ".mjs"),
    })),
    outdir,
    outExtension: { ".js": ".mjs" },
    bundle: true,
    // The entries share one copy of each class.
    splitting: true,
    packages: "external",
    platform: "node",
    format: "esm",
    target: "node20",
    define: { IMPORT_META_URL: "import.meta.url" },
    write: false,
  });
  mkdirSync(outdir, { recursive: true });
  for (const { path, text } of outputFiles) {
    if (!existsSync(path) || readFileSync(path, "utf8") !== text) writeFileSync(path, text);
  }
  return outputFiles.map(({ path }) => path);
}
