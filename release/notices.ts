// The licences of all that is compiled into the addons.
import { copyFileSync, mkdirSync } from "node:fs";
import { join } from "node:path";
import { ROOT, writeText, ZIG_FOLDER } from "./commands";
import { LIBSODIUM, LIBZMQ, pathIn, type Source, SQLITE } from "./sources";

interface Part {
  name: string;
  licence: string;
  source: string;
  /** Its licence's texts, by the names that they get. */
  texts: Record<string, string>;
}

const inCrate = ({ crate, version }: Source): string => `The crate ${crate} ${version}`;
const inZig = (path: string): string => join(ZIG_FOLDER, path);

const PARTS: Part[] = [
  {
    name: LIBZMQ.library,
    licence: "MPL-2.0",
    source: inCrate(LIBZMQ),
    texts: { libzmq: pathIn(LIBZMQ, "LICENSE") },
  },
  {
    name: "wepoll, on Windows",
    licence: "BSD-2-Clause",
    source: inCrate(LIBZMQ),
    texts: { wepoll: pathIn(LIBZMQ, "external/wepoll/license.txt") },
  },
  {
    name: LIBSODIUM.library,
    licence: "ISC",
    source: inCrate(LIBSODIUM),
    texts: { libsodium: pathIn(LIBSODIUM, "LICENSE") },
  },
  { name: SQLITE.library, licence: "Public domain", source: inCrate(SQLITE), texts: {} },
  {
    name: "cppzmq",
    licence: "MIT",
    source: "Debian's cppzmq-dev",
    texts: { cppzmq: "/usr/share/doc/cppzmq-dev/copyright" },
  },
  {
    name: "xxHash",
    licence: "BSD-2-Clause",
    source: "Debian's libxxhash-dev",
    texts: { xxhash: "/usr/share/doc/libxxhash-dev/copyright" },
  },
  {
    name: "FlatBuffers",
    licence: "Apache-2.0",
    source: "Debian's libflatbuffers-dev",
    texts: {
      flatbuffers: "/usr/share/doc/libflatbuffers-dev/copyright",
      "Apache-2.0": "/usr/share/common-licenses/Apache-2.0",
    },
  },
  {
    name: "node-addon-api",
    licence: "MIT",
    source: "npm",
    texts: { "node-addon-api": join(ROOT, "node_modules/node-addon-api/LICENSE.md") },
  },
  {
    name: "LLVM's libc++, libc++abi and libunwind",
    licence: "Apache-2.0 WITH LLVM-exception",
    source: "zig",
    texts: Object.fromEntries(
      ["libcxx", "libcxxabi", "libunwind"].map((name) => [name, inZig(`lib/${name}/LICENSE.TXT`)]),
    ),
  },
  {
    name: "zig's compiler runtime",
    licence: "MIT",
    source: "zig",
    texts: { zig: inZig("LICENSE") },
  },
  {
    name: "MinGW-w64's runtime, on Windows",
    licence: "ZPL-2.1",
    source: "zig",
    texts: { mingw: inZig("lib/libc/mingw/COPYING") },
  },
];

export function writeNotices(folder: string): void {
  mkdirSync(join(folder, "licenses"), { recursive: true });
  const rows = PARTS.map(({ name, licence, source, texts }) => {
    const copies = Object.entries(texts).map(([copy, path]) => {
      copyFileSync(path, join(folder, `licenses/${copy}.txt`));
      return `licenses/${copy}.txt`;
    });
    return `| ${name} | ${licence} | ${copies.join(", ")} | ${source} |\n`;
  });
  writeText(
    join(folder, "NOTICE.md"),
    `# Third-party code

Each headrace.node has these parts compiled in, with no change to their sources. The crates are on
https://crates.io, and each is a tar.gz file that holds the library's whole source.

| Part | Licence | Text | Source |
| ---- | ------- | ---- | ------ |
${rows.join("")}
MinGW-w64's text also covers files under the LGPL, which zig leaves out and no addon holds.

The packages in ../node_modules keep their own licences. Their install scripts are removed, and so
are the binaries and build tools that these platforms do not use.
`,
  );
}
