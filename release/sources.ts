// The libraries that are linked statically. Each is published whole inside a crate, so cargo
// fetches them. No Rust is built.
import { createHash } from "node:crypto";
import * as fs from "node:fs";
import { homedir, tmpdir } from "node:os";
import { join } from "node:path";
import { run, say, WORK } from "./commands";

export interface Source {
  library: string;
  crate: string;
  version: string;
  /** Of the crate's file, as the registry lists it. */
  sha256: string;
  /** An archive within the crate. */
  archive?: string;
  /** The library's folder within the crate. */
  folder: string;
}

export const LIBZMQ: Source = {
  library: "libzmq 4.3.5",
  crate: "zeromq-src",
  version: "0.3.6+4.3.5",
  sha256: "d9a1c884770df9c1b3eb0a0ad01d7516234879e0ce144c505348550f2492923e",
  folder: "vendor",
};

export const LIBSODIUM: Source = {
  library: "libsodium 1.0.22",
  crate: "libsodium-sys-stable",
  version: "1.24.3",
  sha256: "1f55c1c508d31e2cf0a649c9c889e4bcf554cbfb2a6803f049f219784b044283",
  archive: "LATEST.tar.gz",
  folder: "libsodium-stable",
};

export const SQLITE: Source = {
  library: "SQLite 3.55.0",
  crate: "libsqlite3-sys",
  version: "0.41.0",
  sha256: "7afda52a0fe64b054cb7027592478e1121f85e3a81cb767e9920eeb4578572aa",
  folder: "sqlite3",
};

const nameOf = ({ crate, version }: Source): string => `${crate}-${version}`;
const unpackedAt = (source: Source): string => join(WORK, "sources", nameOf(source));

export function pathIn(source: Source, ...path: string[]): string {
  return join(unpackedAt(source), source.folder, ...path);
}

/** cargo has a folder for each registry. */
function findCrate(source: Source): string | undefined {
  const cache = join(process.env.CARGO_HOME ?? join(homedir(), ".cargo"), "registry/cache");
  return (fs.existsSync(cache) ? fs.readdirSync(cache) : [])
    .map((registry) => join(cache, registry, `${nameOf(source)}.crate`))
    .find(fs.existsSync);
}

export async function fetchSource(source: Source): Promise<void> {
  const folder = unpackedAt(source);
  const stamp = join(folder, source.sha256);
  if (fs.existsSync(stamp)) return;

  say(`fetching ${source.library} with cargo`);
  const [version] = source.version.split("+");
  if (!findCrate(source))
    await run(["cargo", "info", "-q", `${source.crate}@${version}`], tmpdir());
  const crate = findCrate(source);
  if (!crate) throw new Error(`cargo did not put ${nameOf(source)}.crate in its cache.`);
  const sha256 = createHash("sha256").update(fs.readFileSync(crate)).digest("hex");
  if (sha256 !== source.sha256) {
    throw new Error(`${crate} has the SHA-256 ${sha256}, and not ${source.sha256}.`);
  }

  fs.rmSync(folder, { recursive: true, force: true });
  fs.mkdirSync(folder, { recursive: true });
  await run(["tar", "-xzf", crate, "--strip-components=1"], folder);
  if (source.archive) await run(["tar", "-xzf", source.archive], folder);
  fs.writeFileSync(stamp, "");
}
