// Compiles a TypeScript project so that its output folder holds what the sources give, and nothing
// else. If no source has changed, no output is touched, so a program may be running from there.
// Usage: node scripts/compile.mjs [folder with a tsconfig.json; default: the package, with its page]
import { spawnSync } from "node:child_process";
import { chmodSync, existsSync, mkdirSync, readdirSync, readFileSync } from "node:fs";
import { rmdirSync, rmSync, statSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { basename, dirname, join, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { buildForBundlers } from "./build-for-bundlers.mjs";

const require = createRequire(import.meta.url);
// `import` would first scan all of the compiler for its exports, which takes longer than loading it.
const ts = require("typescript");

const ROOT = fileURLToPath(new URL("..", import.meta.url));
const PAGE = join(ROOT, "src/dashboard/page");

/** Every file that belongs in the output folder. */
const outputs = new Set();

/** Returns the project's output folder. */
function compile(folder) {
  const project = join(folder, "tsconfig.json");
  const config = ts.getParsedCommandLineOfConfigFile(project, undefined, {
    ...ts.sys,
    onUnRecoverableConfigFileDiagnostic({ messageText }) {
      throw new Error(ts.flattenDiagnosticMessageText(messageText, "\n"));
    },
  });
  const { outDir } = config.options;
  if (!outDir) throw new Error(`${project} has no outDir.`);
  const own = config.fileNames.flatMap((source) => ts.getOutputFileNames(config, source, false));
  for (const path of own) outputs.add(path);

  // tsc trusts its record of the last build, even if an output has since been deleted or overwritten.
  const record = join(ROOT, "build", `${basename(outDir)}.tsbuildinfo`);
  const changedAt = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? Infinity;
  const recordedAt = changedAt(record);
  if (own.some((path) => changedAt(path) > recordedAt)) rmSync(record);

  const tsc = [require.resolve("typescript/bin/tsc"), "--project", project];
  const incremental = ["--incremental", "--tsBuildInfoFile", record];
  const { status } = spawnSync(process.execPath, [...tsc, ...incremental], { stdio: "inherit" });
  if (status !== 0) process.exitCode = status ?? 1;
  return outDir;
}

function copy(source, target) {
  outputs.add(target);
  const bytes = readFileSync(source);
  if (existsSync(target) && bytes.equals(readFileSync(target))) return;
  mkdirSync(dirname(target), { recursive: true });
  writeFileSync(target, bytes);
}

/** The dashboard's page runs in a browser, so it is a project of its own, with files beside its code. */
function buildPage() {
  const target = join(compile(PAGE), "page");
  for (const name of readdirSync(PAGE).filter((name) => /\.(html|css|svg)$/.test(name)))
    copy(join(PAGE, name), join(target, name));
  copy(require.resolve("uplot/dist/uPlot.iife.min.js"), join(target, "uplot.js"));
  copy(require.resolve("uplot/dist/uPlot.min.css"), join(target, "uplot.css"));
  copy(require.resolve("uplot/LICENSE"), join(target, "uplot.LICENSE"));
}

/** tsc leaves the output of a moved or deleted source behind. */
function removeStaleFiles(folder) {
  for (const entry of readdirSync(folder, { withFileTypes: true })) {
    const path = join(folder, entry.name);
    if (entry.isDirectory()) removeStaleFiles(path);
    else if (!outputs.has(path)) rmSync(path);
  }
  if (readdirSync(folder).length === 0) rmdirSync(folder);
}

const folder = resolve(process.argv[2] ?? ROOT);
const outDir = compile(folder);
if (folder === resolve(ROOT)) {
  buildPage();
  if (!process.exitCode) chmodSync(join(outDir, "cli/main.js"), 0o755);
  if (!process.exitCode) for (const path of buildForBundlers()) outputs.add(path);
}
if (existsSync(outDir)) removeStaleFiles(outDir);
