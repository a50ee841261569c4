import { writeFile } from "node:fs/promises";
import { generateKeyPair } from "../keys";
import { print } from "./terminal";

export async function keygen({ out, json }: { out?: string; json?: boolean }): Promise<void> {
  const keys = generateKeyPair();
  if (out === undefined) {
    await print([JSON.stringify(keys)]);
    return;
  }
  await writeFile(out, `${JSON.stringify(keys)}\n`, { flag: "wx", mode: 0o600 });
  await print([json ? JSON.stringify({ publicKey: keys.publicKey }) : keys.publicKey]);
}
