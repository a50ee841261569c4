import { existsSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { securityOptions } from "../fixtures/keys.mjs";
import { fixturePath, socketPath } from "../support/faults";
import { runNode } from "../support/processes";

describe.each([false, true])("with keys: %s", (withKeys) => {
  async function runHost(action: string, holds: string) {
    const path = socketPath();
    const listen = ["tcp://127.0.0.1:0", `ipc://${path}`];
    const plan = JSON.stringify({ action, holds, listen, options: securityOptions(withKeys) });
    const outcome = await runNode([fixturePath("busy-host"), plan]).exited;
    return { ...outcome, leftSocket: existsSync(path) };
  }

  test.each(["broker", "client", "broker and client"])(
    "terminating threads that hold a busy %s leaves the host sound",
    async (holds) => {
      const outcome = await runHost("terminate", holds);
      expect(outcome).toMatchObject({ code: 0, stderr: "", leftSocket: false });
      const descriptors = JSON.parse(outcome.stdout);
      // A broker that stays may not yet have closed its end of the last connection.
      expect(descriptors.at(-1)).toBeLessThanOrEqual(descriptors[0] + 1);
    },
  );

  test.each(["exit", "exit with a worker"])(
    "process.%s under load ends cleanly",
    async (action) => {
      const outcome = await runHost(action, "broker and client");
      expect(outcome).toMatchObject({ code: 7, stderr: "", leftSocket: false });
    },
  );
});
