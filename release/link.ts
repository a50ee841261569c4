import { execFile } from "node:child_process";
import { basename, join } from "node:path";
import { promisify } from "node:util";
import { run, WORK, writeText, ZIG, ZIG_FOLDER } from "./commands";
import type { Target } from "./targets";
import { addonOf, folderOf } from "./units";

/** The process may hold another libzmq, SQLite or C++ library, which must not mix with ours. */
const EXPORTS = ["napi_register_module_v1", "node_api_module_get_api_version_v1"];

const zigLink = ({ triple }: Target): string[] => [
  ZIG,
  "c++",
  "-target",
  triple,
  "-O2",
  "-s",
  "-shared",
];

/** zig builds these archives into its cache, and names them when it links. */
async function zigArchives(target: Target, pattern: RegExp): Promise<string[]> {
  const empty = writeText(join(WORK, "empty.cpp"), "");
  const args = [...zigLink(target).slice(1), "-v", empty, "-o", "empty.node"];
  const { stderr } = await promisify(execFile)(ZIG, args, { cwd: folderOf(target) });
  const paths = stderr
    .trim()
    .split("\n")
    .at(-1)!
    .split(/ (?=[-/])/);
  const archives = paths.filter((path) => pattern.test(basename(path)));
  if (archives.length === 0) throw new Error(`zig linked nothing like ${pattern}:\n${stderr}`);
  return archives;
}

/** zig's runtime has a slow memcpy and its like, which would take the place of the C library's. */
async function runtimeWithoutMemoryFunctions(target: Target): Promise<string> {
  const [original] = await zigArchives(target, /compiler_rt/);
  const copy = join(folderOf(target), "runtime.a");
  const renames = ["memcpy", "memmove", "memset", "memcmp", "bcmp", "strlen"].map(
    (name) => `--redefine-sym=${name}=zig_${name}`,
  );
  await run(["llvm-objcopy", ...renames, original!, copy]);
  return copy;
}

async function linkWithZig(target: Target): Promise<string[]> {
  const script = writeText(
    join(WORK, "exports.map"),
    `{ global: ${EXPORTS.join("; ")}; local: *; };`,
  );
  return [
    ...[...zigLink(target), "-rtlib=none", await runtimeWithoutMemoryFunctions(target)],
    ...(target.system === "windows"
      ? ["-lws2_32", "-liphlpapi", "-ladvapi32"]
      : [`-Wl,--version-script=${script}`]),
  ];
}

/** zig's own linker would let macOS bind parts of our C++ library to the system's. */
async function linkForMacos(target: Target): Promise<string[]> {
  const processor = target.triple.startsWith("aarch64") ? "arm64" : "x86_64";
  return [
    ...["ld64.lld-19", "-bundle", "-arch", processor, "-platform_version", "macos", "11.0", "11.0"],
    ...["-dead_strip", "-x", "-adhoc_codesign"],
    ...EXPORTS.flatMap((name) => ["-exported_symbol", `_${name}`]),
    // Node-API's functions come from the process that loads the addon.
    ...["-undefined", "dynamic_lookup"],
    ...(await zigArchives(target, /^libc\+\+/)),
    join(ZIG_FOLDER, "lib/libc/darwin/libSystem.tbd"),
  ];
}

export async function link(target: Target, objects: string[]): Promise<void> {
  const command = await (target.system === "macos" ? linkForMacos : linkWithZig)(target);
  await run([...command, ...objects, "-o", addonOf(target)]);
}
