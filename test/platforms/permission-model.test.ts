import { join } from "node:path";
import { expect, test } from "vitest";
import { ROOT, runNode } from "../support/processes";

const FLAG = process.allowedNodeEnvironmentFlags.has("--permission")
  ? "--permission"
  : "--experimental-permission";

test("a broker finds its addon when Node may read only the packages", async () => {
  const readable = [ROOT, join(ROOT, "../node_modules"), process.env.HEADRACE_ADDON ?? []].flat();
  const flags = [FLAG, "--allow-addons", ...readable.map((path) => `--allow-fs-read=${path}`)];
  const program = 'require("headrace").Broker.start().then((broker) => broker.close())';
  const env = { ...process.env, NODE_OPTIONS: "--no-warnings" };
  const { exited } = runNode([...flags, "-e", program], { env });
  expect(await exited).toMatchObject({ code: 0, stderr: "" });
});
