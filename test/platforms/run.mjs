// Installs the release's tarball for other platforms, and tests it there.
//
//   run.mjs [MACHINE...] [-- ARGUMENT...]  builds the release, and tests it on these of machines.mjs
//   run.mjs TARBALL [-- ARGUMENT...]       tests that file on this machine, which needs only Node
//
// The arguments after `--` are vitest's, in place of the usual folders.
import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import * as fs from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { MACHINES, MACOS_ON_LINUX, ROOT, THIS_MACHINE } from "./machines.mjs";

const SUITES = [
  "test/broker/zmtp-peers",
  "test/client/",
  "test/durability/",
  "test/shared/",
  "test/platforms/",
];
const PEERS = ["@nats-io/jetstream", "@nats-io/transport-node", "socket.io-adapter"];
const TEST_TOOLS = ["vitest", "vite", "fast-check", "pm2", ...PEERS];
const PATIENCE_MS = 3_600_000;

const lock = JSON.parse(fs.readFileSync(join(ROOT, "package-lock.json"), "utf8"));
const scratch = fs.realpathSync.native(fs.mkdtempSync(join(tmpdir(), "headrace-platforms-")));

/** Gives what it printed. */
function runHere(command, args, cwd = ROOT, env = {}) {
  const options = { cwd, env: { ...process.env, ...env }, stdio: ["ignore", "pipe", "inherit"] };
  const { status, stdout } = spawnSync(command, args, { ...options, encoding: "utf8" });
  if (status !== 0) throw new Error(`${stdout}${command} ${args.join(" ")} failed.`);
  return stdout;
}

/** Its output goes through a file, since Node under wine cannot use a pipe of Linux's. */
async function runNode({ node, env }, cwd, args) {
  const log = join(scratch, "output");
  const output = fs.openSync(log, "w");
  const child = spawn(node, args, {
    cwd,
    env: { ...process.env, ...env, NO_COLOR: "1" },
    stdio: ["ignore", output, output],
    timeout: PATIENCE_MS,
  });
  const [code] = await once(child, "exit").finally(() => fs.closeSync(output));
  return { code, text: fs.readFileSync(log, "utf8") };
}

function install(machine, tarball) {
  const project = join(scratch, machine.name);
  fs.mkdirSync(project);
  fs.writeFileSync(join(project, "package.json"), "{}");
  const tools = TEST_TOOLS.map(
    (name) => `${name}@${lock.packages[`node_modules/${name}`].version}`,
  );
  // npm itself is a batch file on Windows, which only a shell can run.
  const npm = process.platform === "win32" ? ["cmd", "/c", "npm"] : ["npm"];
  const flags = ["--ignore-scripts", "--prefer-offline", "--no-audit", "--loglevel=error"];
  runHere(
    npm[0],
    [...npm.slice(1), "install", ...flags, ...machine.npm, tarball, ...tools],
    project,
  );
  return project;
}

function check(what, actual, expected) {
  if (actual !== expected) throw new Error(`${what} printed:\n${actual}\nand not:\n${expected}`);
}

async function runReadme(machine, project) {
  const readme = fs.readFileSync(join(ROOT, "README.md"), "utf8");
  fs.writeFileSync(join(project, "hello.mjs"), /```js\r?\n(.*?)```/s.exec(readme)[1]);
  const { code, text } = await runNode(machine, project, ["hello.mjs"]);
  check("The README's example", `${text}${code}`, "{ to: 'ada@example.com' }\n0");
}

/** One data directory goes from each machine's crash to the next machine. */
const visitors = [];
async function visit(machine, project) {
  fs.cpSync(join(ROOT, "test/platforms/fixtures/visit.mjs"), join(project, "visit.mjs"));
  const name = `${machine.name} ${visitors.length}`;
  const { text } = await runNode(machine, project, ["visit.mjs", "../travelling", name]);
  check("A data directory from other platforms", text, `${visitors.join()}\n`);
  visitors.push(name);
}

/** The tests reach into the package, and vitest does not look for tests in node_modules. */
async function runSuites(machine, project, args) {
  const copy = join(project, "headrace");
  fs.cpSync(join(project, "node_modules/headrace"), copy, { recursive: true });
  for (const name of ["test", "vitest.config.mjs"]) {
    fs.cpSync(join(ROOT, name), join(copy, name), { recursive: true });
  }
  const vitest = ["../node_modules/vitest/vitest.mjs", "run", "--maxWorkers=2", ...args];
  const { code, text } = await runNode(machine, copy, vitest);
  const counts = /^ +Tests +(.*)/m.exec(text)?.[1];
  if (code !== 0 || !counts) throw new Error(text);
  return counts;
}

function buildRelease() {
  const release = (...args) => runHere(process.execPath, ["build/release-tools/main.js", ...args]);
  const tarball = join(ROOT, release().trim());
  release(MACOS_ON_LINUX.name);
  runHere("bash", ["test/platforms/setup-machines.sh"]);
  return tarball;
}

function machineNamed(name) {
  const machine = MACHINES.find((each) => each.name === name);
  if (machine) return machine;
  throw new Error(
    `There is no machine ${name}. Use ${MACHINES.map((each) => each.name).join(", ")}.`,
  );
}

async function main(args) {
  const split = args.includes("--") ? args.indexOf("--") : args.length;
  const [names, vitestArgs] = [args.slice(0, split), args.slice(split + 1)];
  const isTarball = names[0]?.endsWith(".tgz");
  const machines = isTarball ? [THIS_MACHINE] : names.map(machineNamed);
  const tarball = isTarball ? resolve(names[0]) : buildRelease();

  const results = [];
  async function attempt(name, work) {
    console.log(`Testing ${name}`);
    try {
      results.push(`${name}: ${await work()}`);
    } catch (error) {
      console.error(error.message);
      results.push(`${name}: FAILED`);
      process.exitCode = 1;
    }
    console.log(results.at(-1));
  }

  if (names.length === 0) {
    await attempt("the tarball", () => {
      const vitest = [
        "node_modules/vitest/vitest.mjs",
        "run",
        "--config",
        "test/platforms/tarball.config.mjs",
      ];
      const text = runHere(process.execPath, vitest, ROOT, { TARBALL: tarball, NO_COLOR: "1" });
      return /^ +Tests +(.*)/m.exec(text)[1];
    });
  }
  const projects = new Map();
  for (const machine of machines.length > 0 ? machines : MACHINES) {
    await attempt(machine.name, async () => {
      const project = install(machine, tarball);
      await runReadme(machine, project);
      await visit(machine, project);
      projects.set(machine, project);
      return runSuites(machine, project, vitestArgs.length > 0 ? vitestArgs : SUITES);
    });
  }
  await attempt("the data directory, back on the first machine", async () => {
    for (const [machine, project] of [...projects].slice(0, 1)) await visit(machine, project);
    return `${visitors.length} visits`;
  });
  console.log(`\n${results.join("\n")}`);
}

await main(process.argv.slice(2)).finally(() =>
  fs.rmSync(scratch, { recursive: true, maxRetries: 3 }),
);
