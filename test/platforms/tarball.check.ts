// What can be told of the release without running it on its platforms. TARBALL names the file.
import { execFileSync } from "node:child_process";
import { createHash } from "node:crypto";
import * as fs from "node:fs";
import { tmpdir } from "node:os";
import { basename, join } from "node:path";
import { afterAll, describe, expect, test } from "vitest";
import { MACOS_ON_LINUX, ROOT } from "./machines.mjs";

const tarball = process.env.TARBALL!;
const folder = fs.mkdtempSync(join(tmpdir(), "headrace-tarball-"));
afterAll(() => fs.rmSync(folder, { recursive: true }));

const printed = (command: string, ...args: string[]) =>
  execFileSync(command, args, { cwd: folder, encoding: "utf8", maxBuffer: 2 ** 28 });
const all = (text: string, pattern: RegExp) =>
  [...text.matchAll(pattern)].map(([, found]) => found);
const read = (path: string) => fs.readFileSync(join(folder, path), "utf8");
const addon = (platform: string) => `prebuilds/${platform}/headrace.node`;

printed("tar", "-xzf", tarball, "--strip-components=1");
const files = fs.readdirSync(folder, { recursive: true, encoding: "utf8" });
const named = (name: string) => files.filter((path) => basename(path) === name);

const GLIBC = ["linux-arm64", "linux-x64"];
const MUSL = GLIBC.map((name) => `${name}-musl`);
const MACOS = ["darwin-arm64", "darwin-x64"];
const PLATFORMS = [...GLIBC, ...MUSL, ...MACOS, "win32-x64"];
const ENTRY_POINTS = ["napi_register_module_v1", "node_api_module_get_api_version_v1"];

test("it has an addon for each platform, no shared library, and at most 17 MB", () => {
  expect(named("headrace.node").sort()).toEqual(PLATFORMS.map(addon).sort());
  expect(files.filter((path) => /\.(so[.\d]*|dll|dylib)$/.test(path))).toEqual([]);
  expect(fs.statSync(tarball).size).toBeLessThanOrEqual(17e6);
});

test("it keeps a binary of zeromq's for each platform that zeromq has one for", () => {
  const platformsIn = (root: string) => {
    const manifest = fs.readFileSync(join(root, "node_modules/zeromq/build/manifest.json"), "utf8");
    const builds = Object.keys(JSON.parse(manifest)).map((key) => JSON.parse(key));
    return new Set(builds.map(({ os, arch, libc }) => `${os} ${arch} ${libc}`));
  };
  expect(platformsIn(folder)).toEqual(platformsIn(ROOT));
  expect(named("addon.node")).toHaveLength(platformsIn(ROOT).size);
});

test("nothing in it has an install script or the LGPL", () => {
  expect(named("binding.gyp")).toEqual([]);
  for (const path of named("package.json")) {
    const { scripts = {}, license = "" } = JSON.parse(read(path));
    expect(Object.keys(scripts), path).toEqual(path === "package.json" ? ["build:addon"] : []);
    expect(license, path).not.toMatch(/GPL/);
  }
  const notice = read("prebuilds/NOTICE.md");
  expect(all(notice, /^\|.*?\| (.*?) \|/gm).join()).not.toMatch(/GPL/);
  const texts = all(notice, /(licenses\/[\w.-]+)/g);
  expect(texts).toContain("licenses/libzmq.txt");
  for (const text of texts) expect(read(`prebuilds/${text}`)).toMatch(/licen[sc]e|copyright/i);
});

test.each(PLATFORMS)("%s does not name the folder that it was built in", (platform) => {
  expect(fs.readFileSync(join(folder, addon(platform))).includes(ROOT)).toBe(false);
});

test.each([...GLIBC, ...MUSL])(
  "%s needs only the C library, and exports only Node-API's",
  (name) => {
    const dynamic = printed("llvm-readelf", "--dynamic", "--program-headers", addon(name));
    for (const library of all(dynamic, /NEEDED.*\[(.*)\]/g)) {
      expect(library).toMatch(/^(ld-linux.*|lib(c|m|dl|pthread|rt|util|resolv)\.so(\.\d)?)$/);
    }
    // Arm's kernels may have pages of 64 KiB.
    if (name.includes("arm64"))
      expect(new Set(all(dynamic, /LOAD.* (\S+)$/gm))).toEqual(new Set(["0x10000"]));
    expect(dynamic).toMatch(/GNU_STACK.* RW /);
    const exported = printed("llvm-nm", "-D", "--defined-only", "-j", addon(name));
    expect(exported.trim().split("\n")).toEqual(ENTRY_POINTS);
    // zig has slower ones of its own, which it would link without a word.
    expect(printed("llvm-nm", "-D", "--undefined-only", addon(name))).toMatch(
      / memcpy\b[^]* memset\b/,
    );
  },
);

test.each(GLIBC)("%s and its zeromq need no glibc after 2.28", (name) => {
  const zeromq = named("addon.node").find((path) =>
    path.includes(`${name.replace("-", "/")}/node/glibc`),
  )!;
  for (const path of [addon(name), zeromq]) {
    const minors = all(printed("llvm-readelf", "--version-info", path), /GLIBC_2\.(\d+)/g);
    expect(Math.max(...minors.map(Number))).toSatisfy((minor) => minor >= 2 && minor <= 28);
  }
});

test.each(PLATFORMS.filter((name) => name.includes("x64")))("%s has vector code", (name) => {
  // The rest is compiled for any x64, so AVX2's rotations of Salsa20 can only be libsodium's.
  expect(printed("llvm-objdump", "-d", addon(name))).toMatch(/vpslld\s+\$(7|0x7), %ymm/);
});

test("win32-x64 imports only what Windows has, and not the program that loads it", () => {
  const libraries = all(printed("llvm-objdump", "-p", addon("win32-x64")), /DLL Name: (.*)/g);
  expect(libraries).toContain("KERNEL32.dll");
  for (const library of libraries) {
    expect(library).toMatch(/^(kernel32|advapi32|ws2_32|iphlpapi|api-ms-win-crt-.*)\.dll$/i);
  }
});

describe.each(MACOS)("%s", (name) => {
  const headers = () => printed("llvm-objdump", "--macho", "--private-headers", addon(name));

  test("runs on macOS 11, and imports only from libSystem and Node-API", () => {
    expect(all(headers(), /minos (.*)/g)).toEqual(["11.0"]);
    expect(all(headers(), /LC_LOAD_DYLIB\n.*\n +name (\S+)/g)).toEqual([
      "/usr/lib/libSystem.B.dylib",
    ]);
    const imports = printed("llvm-nm", "-m", "--undefined-only", addon(name)).trim().split("\n");
    const others = imports.filter((line) => !line.endsWith("(from libSystem)"));
    expect(others.length).toBeGreaterThan(10);
    for (const line of others)
      expect(line).toMatch(/ _(napi|node_api)_\w+ \(dynamically looked up\)$/);
  });

  test("exports only Node-API's entry points", () => {
    const exported = printed("llvm-objdump", "--macho", "--exports-trie", addon(name));
    expect(all(exported, /^0x\S+ +_(\S+)/gm).sort()).toEqual(ENTRY_POINTS);
    // macOS would bind a weak symbol to its own C++ library.
    expect(headers()).toMatch(/weak_bind_size 0\n/);
  });
});

test("darwin-arm64, which macOS loads only if it is signed, has the hash of each page", () => {
  const bytes = fs.readFileSync(join(folder, addon("darwin-arm64")));
  const headers = printed("llvm-objdump", "--macho", "--private-headers", addon("darwin-arm64"));
  const start = Number(/LC_CODE_SIGNATURE\n.*\n +dataoff (\d+)/.exec(headers)![1]);
  const signature = bytes.subarray(start);
  expect(signature.readUInt32BE(0)).toBe(0xfade0cc0);
  const directory = signature.subarray(signature.readUInt32BE(16));
  const [magic, flags, hashesAt, pages, limit] = [0, 12, 16, 28, 32].map((at) =>
    directory.readUInt32BE(at),
  );
  const [AD_HOC, SHA_256, pageBytes] = [2, 2, 2 ** directory[39]];
  expect([magic, flags & AD_HOC, directory[37]]).toEqual([0xfade0c02, AD_HOC, SHA_256]);
  expect([limit, pages]).toEqual([start, Math.ceil(start / pageBytes)]);
  for (let page = 0; page < pages; page++) {
    const content = bytes.subarray(page * pageBytes, Math.min(limit, (page + 1) * pageBytes));
    const hash = directory.subarray(hashesAt + 32 * page).toString("hex", 0, 32);
    expect(createHash("sha256").update(content).digest("hex")).toBe(hash);
  }
});

test("macOS's code asks for a full sync of each file and folder that it syncs", () => {
  const program = `const { Broker } = require(${JSON.stringify(ROOT)});
    for (let start = 0; start < 2; start++) {
      const shared = await Broker.startOrJoin({ dataDir: "new/data", listen: "ipc://new/data/b.sock" });
      const client = await shared.connect({ timeoutMs: 60000 });
      for (let sent = 0; sent < 300; sent++) await client.send("jobs", Buffer.alloc(50000));
      await client.purge("jobs");
      await shared.close();
    }`;
  const strace = ["strace", "-ff", "-y", "-e", "trace=fsync,fdatasync,fcntl", "-o", "trace"];
  const node = [process.execPath, "-e", `(async () => { ${program} })()`];
  printed("env", `HEADRACE_ADDON=${MACOS_ON_LINUX.env.HEADRACE_ADDON}`, ...strace, ...node);

  // Linux refuses F_FULLFSYNC, which is 0x33, and the plain sync follows at once.
  const [full, plain] = [new Set<string>(), new Set<string>()];
  for (const thread of fs.readdirSync(folder).filter((name) => name.startsWith("trace."))) {
    read(thread)
      .split("\n")
      .forEach((call, at, calls) => {
        const path = /^f(?:data)?sync\(\d+<(.*)>/.exec(call)?.[1];
        if (path) (calls[at - 1]?.includes(`<${path}>, 0x33`) ? full : plain).add(basename(path));
      });
  }
  const stored = ["headrace.db", "headrace.db-commit", "headrace.db-commit.new", "headrace.db-wal"];
  expect([...full].sort()).toEqual([basename(folder), "data", "new", ...stored].sort());
  // SQLite syncs the folder plainly as it opens its log. The log's own full sync comes after that,
  // and before any confirmation, and flushes all that the drive has.
  expect([...plain]).toEqual(["data"]);
});
