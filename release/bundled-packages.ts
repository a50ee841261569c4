// The packages that the tarball carries inside it, cut down to what runs on the release's platforms.
import * as fs from "node:fs";
import { dirname, join } from "node:path";
import { readJson, ROOT } from "./commands";

interface Locked {
  inBundle?: boolean;
  optional?: boolean;
}

/**
 * The zeromq package has 26 binaries, where one serves every version of Node on a platform. These ask
 * least of the system. The last two are for clients on platforms that have no broker.
 */
const ZEROMQ_BINARIES = [
  "linux/x64/node/glibc-127-Release",
  "linux/x64/node/musl-127-Release",
  "linux/arm64/node/glibc-127-Release",
  "linux/arm64/node/musl-127-Release",
  "darwin/arm64/node/libc-115-Release",
  "darwin/x64/node/libc-72-Release",
  "win32/x64/node/msvc-72-Release",
  "win32/arm64/node/msvc-115-Release",
  "win32/ia32/node/msvc-72-Release",
];

/** These only compile zeromq. */
const UNUSED = ["zeromq/src", "zeromq/script", "zeromq/lib/tsconfig.tsbuildinfo"];

function keepOnly(folder: string, names: string[]): void {
  for (const name of fs.readdirSync(folder)) {
    if (!names.includes(name)) fs.rmSync(join(folder, name), { recursive: true });
  }
}

/** Each only checks for a binary that is there already. npm takes a binding.gyp for one too. */
function removeScripts(folder: string): void {
  const file = join(folder, "package.json");
  const manifest = {
    ...readJson<object>(file),
    scripts: undefined,
    gypfile: undefined,
    bin: undefined,
    optionalDependencies: undefined,
  };
  fs.writeFileSync(file, JSON.stringify(manifest, undefined, 2));
  fs.rmSync(join(folder, "binding.gyp"), { force: true });
}

function trimZeromq(build: string): void {
  const listed = Object.entries(readJson<Record<string, string>>(join(build, "manifest.json")));
  const kept = ZEROMQ_BINARIES.map((folder) => {
    const entry = listed.find(([, path]) => dirname(path.replaceAll("\\", "/")) === folder);
    if (!entry) throw new Error(`The zeromq package no longer has ${folder}.`);
    return [entry[0], `${folder}/addon.node`] as const;
  });
  const binaries = kept.map(([, path]) => [path, fs.readFileSync(join(build, path))] as const);
  keepOnly(build, []);
  for (const [path, bytes] of binaries) {
    fs.mkdirSync(dirname(join(build, path)), { recursive: true });
    fs.writeFileSync(join(build, path), bytes);
  }
  fs.writeFileSync(join(build, "manifest.json"), JSON.stringify(Object.fromEntries(kept)));
}

/** zeromq finds its binary with this package, and needs the rest of it only to compile one. */
function trimLoader(build: string): void {
  keepOnly(build, ["loader.js"]);
  const file = join(build, "loader.js");
  // That file is missing on other systems with musl, and Alpine can run a Node for glibc.
  const alpineTest = /\w+\.existsSync\("\/etc\/alpine-release"\)/;
  const code = fs.readFileSync(file, "utf8");
  if (!alpineTest.test(code)) throw new Error("cmake-ts has changed how it tells musl.");
  const ownTest = 'require("../../../dist/util/platform.js").usesMusl()';
  fs.writeFileSync(file, code.replace(alpineTest, ownTest));
}

export function addBundledPackages(stage: string): void {
  const lock = readJson<{ packages: Record<string, Locked> }>(join(ROOT, "package-lock.json"));
  for (const [path, locked] of Object.entries(lock.packages)) {
    // The optional ones are msgpackr's native decoder, which its rare use does without.
    if (!locked.inBundle || locked.optional) continue;
    const target = join(stage, path);
    fs.cpSync(join(ROOT, path), target, { recursive: true });
    removeScripts(target);
  }
  trimZeromq(join(stage, "node_modules/zeromq/build"));
  trimLoader(join(stage, "node_modules/cmake-ts/build"));
  for (const path of UNUSED) fs.rmSync(join(stage, "node_modules", path), { recursive: true });
  // The rest of it is msgpackr's tests, and its builds for browsers.
  keepOnly(join(stage, "node_modules/msgpackr/dist"), [
    "node.cjs",
    "unpack-no-eval.cjs",
    "unpack-no-eval.cjs.map",
  ]);
}
