import * as fs from "node:fs";
import { join } from "node:path";
import { addBundledPackages } from "./bundled-packages";
import { readJson, ROOT, run, WORK } from "./commands";
import { writeNotices } from "./notices";
import { TARGETS } from "./targets";
import { addonOf } from "./units";

const STAGE = join(WORK, "package");
const MAX_BYTES = 17_000_000;

interface Manifest {
  files: string[];
  scripts: Record<string, string>;
}

function copyOwnFiles(): void {
  const manifest = readJson<Manifest>(join(ROOT, "package.json"));
  for (const name of [...manifest.files, "README.md", "LICENSE"]) {
    if (name.startsWith("!") || name === "prebuilds") continue;
    fs.cpSync(join(ROOT, name), join(STAGE, name), { recursive: true });
  }
  // This one is for a platform that has no addon. The others need a checkout.
  const scripts = { "build:addon": manifest.scripts["build:addon"] };
  const text = JSON.stringify({ ...manifest, scripts, devDependencies: undefined }, undefined, 2);
  fs.writeFileSync(join(STAGE, "package.json"), `${text}\n`);
}

/** Every addon must be built, and the TypeScript too. Gives the name of the file, which is in the root. */
export async function packTarball(): Promise<string> {
  fs.rmSync(STAGE, { recursive: true, force: true });
  copyOwnFiles();
  for (const target of TARGETS) {
    fs.cpSync(addonOf(target), join(STAGE, "prebuilds", target.name, "headrace.node"));
  }
  writeNotices(join(STAGE, "prebuilds"));
  addBundledPackages(STAGE);

  const packed = await run(["npm", "pack", "--json", "--pack-destination", ROOT], STAGE);
  const [{ filename, size }] = JSON.parse(packed) as [{ filename: string; size: number }];
  if (size > MAX_BYTES) throw new Error(`${filename} has ${size} bytes, over ${MAX_BYTES}.`);
  return filename;
}
