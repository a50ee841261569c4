import { readdir, readFile } from "node:fs/promises";
import { extname, join } from "node:path";
import { HeadraceError, messageOf } from "../api/errors";

const FOLDER = join(__dirname, "browser", "page");
const TYPES: Partial<Record<string, string>> = {
  ".html": "text/html; charset=utf-8",
  ".css": "text/css; charset=utf-8",
  ".js": "text/javascript; charset=utf-8",
  ".svg": "image/svg+xml",
};

export interface Content {
  type: string;
  body: Buffer | string;
}

/** The page's files, by path. They are read at the start, so that no request names a file. */
export async function readAssets(): Promise<Map<string, Content>> {
  const assets = new Map<string, Content>();
  try {
    for (const name of await readdir(FOLDER)) {
      const type = TYPES[extname(name)];
      const path = name === "index.html" ? "" : name;
      if (type) assets.set(path, { type, body: await readFile(join(FOLDER, name)) });
    }
  } catch (cause) {
    throw new HeadraceError(
      "INVALID_OPTION",
      `The dashboard cannot read its files: ${messageOf(cause)}. If the program is bundled, leave the package headrace out of the bundle.`,
      { cause },
    );
  }
  return assets;
}
