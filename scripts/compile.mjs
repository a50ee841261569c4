// Compiles a TypeScript project so that its output folder holds what the sources give, and nothing
// else. If no source has changed, no output is touched, so a program may be running from there.
// Usage: node scripts/compile.mjs [folder with a tsconfig.json, default .]
import { spawnSync } from "node:child_process";
import { existsSync, readdirSync, rmdirSync, rmSync, statSync } from "node:fs";
import { createRequire } from "node:module";
import { basename, join, resolve } from "node:path";
import { fileURLToPath } from "node:url";

const require = createRequire(import.meta.url);
// `import` would first scan all of the compiler for its exports, which takes longer than loading it.
const ts = require("typescript");

const project = resolve(process.argv[2] ?? ".", "tsconfig.json");
const config = ts.getParsedCommandLineOfConfigFile(project, undefined, {
  ...ts.sys,
  onUnRecoverableConfigFileDiagnostic({ messageText }) {
    throw new Error(ts.flattenDiagnosticMessageText(messageText, "\n"));
  },
});
const { outDir } = config.options;
if (!outDir) throw new Error(`${project} has no outDir.`);
const outputs = new Set(
  config.fileNames.flatMap((source) => ts.getOutputFileNames(config, source, false)),
);

/** tsc leaves the output of a moved or deleted source behind. */
function removeStaleFiles(folder) {
  for (const entry of readdirSync(folder, { withFileTypes: true })) {
    const path = join(folder, entry.name);
    if (entry.isDirectory()) removeStaleFiles(path);
    else if (!outputs.has(path)) rmSync(path);
  }
  if (readdirSync(folder).length === 0) rmdirSync(folder);
}

// tsc trusts its record of the last build, even if an output has since been deleted or overwritten.
const record = fileURLToPath(new URL(`../build/${basename(outDir)}.tsbuildinfo`, import.meta.url));
const changedAt = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? Infinity;
const recordedAt = changedAt(record);
if ([...outputs].some((path) => changedAt(path) > recordedAt)) rmSync(record);

const tsc = [require.resolve("typescript/bin/tsc"), "--project", project];
const incremental = ["--incremental", "--tsBuildInfoFile", record];
const { status } = spawnSync(process.execPath, [...tsc, ...incremental], { stdio: "inherit" });
if (existsSync(outDir)) removeStaleFiles(outDir);
process.exitCode = status ?? 1;
