import { writeFile } from "node:fs/promises";
import { generateKeyPairForAnyShell } from "../util/keys";
import { quote } from "../util/names";
import { InputError } from "./failure";
import { print } from "./terminal";

export async function keygen({ out, json }: { out?: string; json?: boolean }): Promise<void> {
  const keys = generateKeyPairForAnyShell();
  if (out === undefined) {
    await print([JSON.stringify(keys)]);
    return;
  }
  await writeFile(out, `${JSON.stringify(keys)}\n`, { flag: "wx", mode: 0o600 }).catch(
    (error: NodeJS.ErrnoException) => {
      const problem =
        error.code === "EEXIST" ? "it exists, and keys are never overwritten" : error.message;
      throw new InputError(`Cannot write ${quote(out)}: ${problem}.`);
    },
  );
  await print([json ? JSON.stringify({ publicKey: keys.publicKey }) : keys.publicKey]);
}
