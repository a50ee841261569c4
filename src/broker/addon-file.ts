// Finds and loads the addon's file, and says what to do where there is none that loads.
import { existsSync, readdirSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join, resolve } from "node:path";
import { messageOf } from "../api/errors";
import { requireSpareDescriptors } from "../util/descriptors";
import { platformName } from "../util/platform";

// File tracers copy whatever is joined to `__dirname`. All of `prebuilds` is wanted, since an
// application may be built on one platform and run on another. The whole package is not.
const BUILT_HERE = join(__dirname, "../../build/addon/Release/headrace.node");
const PREBUILDS = join(__dirname, "../../prebuilds");

function remedy(): string {
  if (process.platform === "win32") {
    return (
      "Clients work without it. On Windows, use Node for x64 and the tarball that " +
      "`npm run release` builds on Linux or in WSL."
    );
  }
  const folder = `'${dirname(PREBUILDS).replaceAll("'", "'\\''")}'`;
  return `Clients work without it. To build it, run: npm run build:addon --prefix ${folder}`;
}

/** The path of the addon that a broker in this process uses. */
export function addonPath(): string {
  if (process.env.HEADRACE_ADDON) return resolve(process.env.HEADRACE_ADDON);
  const platform = platformName();
  // One built here comes first, since building is the remedy for a prebuilt one that will not load.
  const path = [BUILT_HERE, join(PREBUILDS, platform, "headrace.node")].find(existsSync);
  if (path) return path;
  const others = (existsSync(PREBUILDS) ? readdirSync(PREBUILDS) : []).filter((name) =>
    existsSync(join(PREBUILDS, name, "headrace.node")),
  );
  const held = others.length > 0 ? `This copy has it for ${others.join(", ")} only. ` : "";
  throw new Error(`${held}The broker's addon is not built for ${platform}. ${remedy()}`);
}

export function requireAddon(): unknown {
  // Or a lack of descriptors would pass for a missing file, or for another C library.
  requireSpareDescriptors(4);
  const path = addonPath();
  try {
    return createRequire(__filename)(path);
  } catch (cause) {
    const problem = `The broker's addon for ${platformName()} did not load (${messageOf(cause)}).`;
    throw new Error(`${problem} ${remedy()}`, { cause });
  }
}
