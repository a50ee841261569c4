import { once } from "node:events";
import { readdirSync, statSync } from "node:fs";
import { open } from "node:fs/promises";
import { join } from "node:path";
import { type Scope, Unavailable } from "./scope";

const READ_BYTES = 2 ** 20;
const MAX_READ_MS = 10_000;

function filesIn(folder: string): string[] {
  return readdirSync(folder, { recursive: true, encoding: "utf8" })
    .map((name) => join(folder, name))
    .filter((path) => statSync(path).isFile());
}

export function bytesIn(folder: string): number {
  return filesIn(folder).reduce((sum, path) => sum + statSync(path).size, 0);
}

/** Drops only this folder's files from the page cache. */
export async function makeCold(scope: Scope, folder: string): Promise<void> {
  for (const path of filesIn(folder)) {
    // A page that is not yet written would stay.
    const file = await open(path);
    await file.sync().finally(() => file.close());
    const args = [`if=${path}`, "iflag=nocache", "count=0"];
    const dd = await scope.spawn("dd", args, { stdio: "ignore" });
    await once(dd, "exit");
    if (dd.exitCode !== 0) throw new Unavailable("dd cannot drop a file from the page cache");
  }
}

/** Bytes a second, over all of the files or as much of them as 10 s allow. */
export async function sequentialReadRate(folder: string): Promise<number> {
  const buffer = Buffer.alloc(READ_BYTES);
  const start = performance.now();
  let bytes = 0;
  for (const path of filesIn(folder)) {
    const file = await open(path);
    while (performance.now() - start < MAX_READ_MS) {
      const { bytesRead } = await file.read(buffer);
      if (bytesRead === 0) break;
      bytes += bytesRead;
    }
    await file.close();
  }
  return (1000 * bytes) / (performance.now() - start);
}
