import { execFile } from "node:child_process";
import {
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { ROOT } from "./processes";

export const USER_PATH = process.env.PATH!.split(":").filter((path) => !/node_modules/.test(path));

// What `npm test` and the checkout add to the environment would hide what a user lacks.
const USER_ENV = {
  ...Object.fromEntries(
    Object.entries(process.env).filter(
      ([name]) => !/^(npm_(?!config_)|npm_config_(local_)?prefix$|GIT_|NODE_PATH$)/.test(name),
    ),
  ),
  PATH: USER_PATH.join(":"),
  npm_config_prefer_offline: "true",
  npm_config_audit: "false",
};

/** A limit for a hang in a step that compiles or installs, on a loaded machine. */
export const SLOW_STEP_MS = 600_000;

export function attempt(cwd: string, [command, ...args]: string[], env = {}) {
  const options = { cwd, env: { ...USER_ENV, ...env }, timeout: SLOW_STEP_MS };
  return new Promise<{ failed: boolean; stdout: string; stderr: string }>((resolve) =>
    execFile(command, args, options, (error, stdout, stderr) =>
      resolve({ failed: error !== null, stdout, stderr: stderr || (error?.message ?? "") }),
    ),
  );
}

/** The standard output of a command that must succeed. */
export async function output(cwd: string, command: string[], env = {}) {
  const { failed, stdout, stderr } = await attempt(cwd, command, env);
  if (failed) throw new Error(`${command.join(" ")} failed:\n${stdout}\n${stderr}`);
  return stdout;
}

/** A new repository of the checkout as it stands, uncommitted work included. */
export async function snapshotCheckout(folder: string) {
  const env = { GIT_CONFIG_GLOBAL: "/dev/null" };
  const author = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"];
  const git = ["git", ...author, "--git-dir", folder, "--work-tree", ROOT];
  await output(ROOT, ["git", "init", "--bare", folder], env);
  await output(ROOT, [...git, "add", "."], env);
  await output(ROOT, [...git, "commit", "-m", "Snapshot"], env);
}

/** Fills a new folder with links to what `sources` hold, as on a system that lacks some of it. */
export function mirror(folder: string, sources: string[], keep: (name: string) => boolean) {
  mkdirSync(folder);
  const seen = new Set<string>();
  for (const source of sources.filter(existsSync)) {
    for (const name of readdirSync(source)) {
      if (keep(name) && !seen.has(name)) symlinkSync(join(source, name), join(folder, name));
      seen.add(name);
    }
  }
  return folder;
}

export function emptyProject(folder: string) {
  mkdirSync(folder);
  writeFileSync(join(folder, "package.json"), '{ "private": true }');
  return folder;
}

/** The README's first program, and the same with `require`. */
export function readmeExample() {
  const [, esm] = /```js\n(.*?)```/s.exec(readFileSync(join(ROOT, "README.md"), "utf8"))!;
  const body = esm.replaceAll(/^import (.*) from (".*");$/gm, "const $1 = require($2);");
  return { esm, commonJs: `(async () => {\n${body}})();\n` };
}

/** The paths of the shared libraries and addons in a running process. */
export function loadedLibraries(pid: number) {
  const maps = readFileSync(`/proc/${pid}/maps`, "utf8");
  return [...new Set(maps.match(/\/.*\.(node|so[.\d]*)$/gm))];
}
