// Cross-compiles the addon with zig, whose own cache skips each file that has not changed.
import { execFile } from "node:child_process";
import * as fs from "node:fs";
import { join, relative, resolve } from "node:path";
import { promisify } from "node:util";
import { ROOT, run, runAll, say, WORK, writeText, ZIG } from "./commands";
import { LIBRARY_FLAGS, libraryUnits, writeLibraryHeaders } from "./libraries";
import { link } from "./link";
import { fetchSource, LIBSODIUM, LIBZMQ, SQLITE } from "./sources";
import { codeOf, type Target, TARGETS } from "./targets";
import { defines, filesIn, folderOf, INCLUDE, joinFiles, type Unit } from "./units";

const NATIVE = join(ROOT, "native");
const WINDOWS_FIXTURES = join(ROOT, "test/platforms/fixtures");
const NODE_HEADERS = join(ROOT, "node_modules/node-api-headers");

/** CMakeLists.txt makes the same choice. */
const OS_FILES = {
  linux: /^(posix|linux).*\.cpp$/,
  macos: /^(posix|macos|portable).*\.cpp$/,
  windows: /^(windows|portable).*\.cpp$/,
};

/**
 * Code outside native/os has no system header and no #if. With the checkout's own build, these
 * give it every C library and every processor.
 */
const CHECKED_WHOLE = ["linux-arm64-musl", "darwin-arm64", "win32-x64"];

/** The last makes calls of Node-API go through the pointers of windows_node_api.cpp. */
const WINDOWS_MACROS = "NOMINMAX NOGDI WIN32_LEAN_AND_MEAN BUILDING_NODE_EXTENSION";

/** Links, since the whole of /usr/include would hide the target's C library. */
function linkSystemHeaders(): void {
  for (const name of ["flatbuffers", "xxhash.h", "zmq.hpp", "zmq_addon.hpp"]) {
    fs.rmSync(join(INCLUDE, name), { force: true });
    fs.symlinkSync(join("/usr/include", name), join(INCLUDE, name));
  }
}

export async function prepareSources(): Promise<void> {
  for (const source of [LIBZMQ, LIBSODIUM, SQLITE]) await fetchSource(source);
  writeLibraryHeaders();
  linkSystemHeaders();
  await run(["flatc", "--cpp", "--scoped-enums", "-o", INCLUDE, ...filesIn(NATIVE, /\.fbs$/)]);
  const exported = fs.readFileSync(join(NODE_HEADERS, "def/node_api.def"), "utf8");
  const imports = exported.match(/^(napi|node_api)_\w+/gm)!;
  writeText(
    join(INCLUDE, "node_api_imports.inc"),
    imports.map((name) => `HEADRACE_IMPORT(${name})\n`).join(""),
  );
}

function ownFlags(target: Target): string[] {
  return [
    ...["-std=c++20", "-Wall", "-Wextra", "-Wshadow", "-Werror", "-I", NATIVE],
    ...["-isystem", join(NODE_HEADERS, "include")],
    ...["-isystem", join(ROOT, "node_modules/node-addon-api")],
    ...defines(`NAPI_VERSION=8 NAPI_CPP_EXCEPTIONS NODE_ADDON_API_CPP_EXCEPTIONS_ALL
      NODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS`),
    ...defines(target.system === "windows" ? WINDOWS_MACROS : ""),
    ...defines(target.imitates ? "F_FULLFSYNC=51" : ""),
    ...LIBRARY_FLAGS,
  ];
}

/** The static analyzer looks into included sources only under such a name. */
function osUnitFile(target: Target): string {
  const files = filesIn(join(NATIVE, "os"), OS_FILES[codeOf(target)]);
  return joinFiles(`UnifiedSource-${codeOf(target)}.cpp`, files);
}

function ownFiles(target: Target): string[] {
  return [
    joinFiles("broker.cpp", filesIn(NATIVE, /^(?!addon|os|test).*\.cpp$/)),
    joinFiles("addon.cpp", filesIn(join(NATIVE, "addon"), /\.cpp$/)),
    osUnitFile(target),
  ];
}

function objectOf(target: Target, { file }: Unit): string {
  return join(folderOf(target), `${relative(WORK, file).replaceAll("/", "-")}.o`);
}

function compileCommand(target: Target, unit: Unit): string[] {
  fs.mkdirSync(folderOf(target), { recursive: true });
  return [
    ...[ZIG, unit.file.endsWith(".cpp") ? "c++" : "cc", "-target", target.triple],
    ...["-g0", "-fno-sanitize=undefined", "-DNDEBUG", "-fPIC", "-fvisibility=hidden"],
    ...["-ffunction-sections", "-fdata-sections", `-ffile-prefix-map=${ROOT}/=`],
    ...unit.flags,
    ...["-c", unit.file, "-o", objectOf(target, unit)],
  ];
}

export async function buildAddon(target: Target): Promise<void> {
  say(`building ${target.name}`);
  const flags = ["-O3", ...ownFlags(target)];
  const units = [...ownFiles(target).map((file) => ({ file, flags })), ...libraryUnits(target)];
  await runAll(units.map((unit) => compileCommand(target, unit)));
  await link(
    target,
    units.map((unit) => objectOf(target, unit)),
  );
}

/** The target, headers and macros that `zig c++` would use, for tools that do not know them. */
async function clangFlags(target: Target): Promise<string[]> {
  const probe = [ZIG, "c++", "-target", target.triple, "-E", "-v", "-x", "c++", "/dev/null"];
  const { stderr } = await promisify(execFile)(probe[0]!, probe.slice(1));
  const [, list] = /<\.\.\.> search starts here:\n(.*)\nEnd of search/s.exec(stderr)!;
  const folders = list!.split("\n").map((folder) => resolve(folder.trim()));
  return [
    ...[`--target=${/^Target: (.*)/m.exec(stderr)![1]}`, "-nostdinc", ...ownFlags(target)],
    ...folders.flatMap((folder) => ["-isystem", folder]),
    ...stderr.match(/(?<= -D )_\S+/g)!.map((macro) => `-D${macro}`),
  ];
}

async function tidyCommand(target: Target): Promise<string[]> {
  const fixtures = target.system === "windows" ? filesIn(WINDOWS_FIXTURES, /\.cpp$/) : [];
  // This version ignores the filter in .clang-tidy, and would report on no included source.
  const tidy = [join(WORK, "venv/bin/clang-tidy"), "--quiet", "--header-filter=native/os/"];
  return [...tidy, osUnitFile(target), ...fixtures, "--", ...(await clangFlags(target))];
}

/** `zig c++` fails if no object is written, and writing one takes a third of the time. */
async function checkCommand(target: Target): Promise<string[]> {
  const files = CHECKED_WHOLE.includes(target.name) ? ownFiles(target) : [osUnitFile(target)];
  return [ZIG, "clang", "-fsyntax-only", "-DNDEBUG", ...(await clangFlags(target)), ...files];
}

/** Compiles native/os for every target and the rest for some, and lints what Linux's tools cannot read. */
export async function checkPlatforms(): Promise<void> {
  const linted = TARGETS.filter(({ name }) => name === "win32-x64" || name === "darwin-arm64");
  await runAll(await Promise.all([...linted.map(tidyCommand), ...TARGETS.map(checkCommand)]));
}
