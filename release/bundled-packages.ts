// The packages that the tarball carries inside it, cut down to what runs on the release's platforms.
import * as fs from "node:fs";
import { dirname, join } from "node:path";
import { readJson, ROOT, run, WORK } from "./commands";
import { TARGETS } from "./targets";

interface Locked {
  version: string;
  integrity: string;
  inBundle?: boolean;
  os?: string[];
  cpu?: string[];
}

function keepOnly(folder: string, names: string[]): void {
  for (const name of fs.readdirSync(folder)) {
    if (!names.includes(name)) fs.rmSync(join(folder, name), { recursive: true });
  }
}

function isForATarget({ os, cpu }: Locked): boolean {
  return !os || TARGETS.some(({ name }) => name.startsWith(`${os[0]}-${cpu?.[0]}`));
}

/** For one that npm does not install here, since it holds another platform's binary. */
async function download(path: string, locked: Locked, target: string): Promise<void> {
  const name = `${path.slice("node_modules/".length)}@${locked.version}`;
  const packed = await run(["npm", "pack", "--json", "--prefer-offline", name], WORK);
  const [{ filename, integrity }] = JSON.parse(packed) as [{ filename: string; integrity: string }];
  if (integrity !== locked.integrity)
    throw new Error(`${name} is not as package-lock.json has it.`);
  fs.mkdirSync(target, { recursive: true });
  await run(["tar", "-xzf", join(WORK, filename), "--strip-components=1"], target);
  fs.rmSync(join(WORK, filename));
}

/** Each only checks for a binary that is there already. npm takes a binding.gyp for one too. */
function removeScripts(folder: string): void {
  const file = join(folder, "package.json");
  const manifest = {
    ...readJson<object>(file),
    scripts: undefined,
    gypfile: undefined,
    bin: undefined,
  };
  fs.writeFileSync(file, JSON.stringify(manifest, undefined, 2));
  fs.rmSync(join(folder, "binding.gyp"), { force: true });
}

/** It has 26 binaries, where one serves every version of Node on a platform. */
function trimZeromq(build: string): void {
  const listed = Object.entries(readJson<Record<string, string>>(join(build, "manifest.json")));
  const kept = TARGETS.map(({ zeromq }) => {
    const entry = listed.find(([, path]) => dirname(path.replaceAll("\\", "/")) === zeromq);
    if (!entry) throw new Error(`The zeromq package no longer has ${zeromq}. See targets.ts.`);
    return [entry[0], `${zeromq}/addon.node`] as const;
  });
  const binaries = kept.map(([, path]) => [path, fs.readFileSync(join(build, path))] as const);
  keepOnly(build, []);
  for (const [path, bytes] of binaries) {
    fs.mkdirSync(dirname(join(build, path)), { recursive: true });
    fs.writeFileSync(join(build, path), bytes);
  }
  fs.writeFileSync(join(build, "manifest.json"), JSON.stringify(Object.fromEntries(kept)));
}

export async function addBundledPackages(stage: string): Promise<void> {
  const lock = readJson<{ packages: Record<string, Locked> }>(join(ROOT, "package-lock.json"));
  for (const [path, locked] of Object.entries(lock.packages)) {
    if (!locked.inBundle || !isForATarget(locked)) continue;
    const target = join(stage, path);
    if (locked.os) await download(path, locked, target);
    else fs.cpSync(join(ROOT, path), target, { recursive: true });
    removeScripts(target);
  }
  trimZeromq(join(stage, "node_modules/zeromq/build"));
  // zeromq finds its binary with this, and needs the rest only to compile one.
  keepOnly(join(stage, "node_modules/cmake-ts/build"), ["loader.js"]);
}
