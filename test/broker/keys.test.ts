import { generateKeyPair } from "headrace";
import { expect, test } from "vitest";
import { securityOptions } from "../fixtures/keys.mjs";
import { startBroker } from "../support/brokers";
import { headrace } from "../support/cli";
import { range } from "../support/messages";
import { ROOT, run } from "../support/processes";

async function openClients(descriptors: number, settings: object) {
  const { broker, client } = securityOptions(true);
  const { url } = await startBroker("tcp", broker);
  const given = JSON.stringify({ url, options: client, wanted: 400, ...settings });
  const command = [process.execPath, `${ROOT}test/fixtures/keyed-clients.mjs`, given];
  const script = `ulimit -n ${descriptors}; exec "$@"`;
  const { code, stdout, stderr } = await run("bash", ["-c", script, "-", ...command]).exited;
  expect({ code, stderr }).toEqual({ code: 0, stderr: "" });
  return JSON.parse(stdout);
}

test("clients with keys are not held to the limit of the host's zeromq.js context", async () => {
  expect(await Promise.all([openClients(4096, {}), openClients(4096, { inWorker: true })])).toEqual(
    [{ opened: 400, hostLimit: 1023 }, { opened: 400 }],
  );
});

test("a client with keys says when descriptors have run out", async () => {
  expect((await openClients(128, {})).failure).toMatch(/too few file descriptors.*ulimit -n/);
});

test("new keys need no quotes", async () => {
  const keys = range(20).flatMap(() => Object.values(generateKeyPair()));
  const { stdout } = await run("bash", ["-c", `printf '%s\\n' ${keys.join(" ")}`]).exited;
  expect(stdout).toBe(`${keys.join("\n")}\n`);
  for (const key of keys) expect(key).toMatch(/^[a-z\d][^#$!]{39}$/i);

  const plain = expect.stringMatching(/^[a-z\d][\w.:+=^/@%-]{39}$/i);
  const made = JSON.parse((await headrace(["keygen"]).exited).stdout);
  expect(made).toEqual({ publicKey: plain, secretKey: plain });
});

test("a key may hold any character of Z85", async () => {
  const { curveKeyPair } = await import("zeromq");
  const pairs = range(200).map(() => curveKeyPair());
  const [server, key] = pairs.filter((pair) => /#.* .*[$&]/.test(Object.values(pair).join(" ")));
  const security = { secretKey: server.secretKey, clients: [key.publicKey] };
  const { client } = await startBroker("tcp", { security });
  const keyed = await client({ security: { serverKey: server.publicKey, ...key } });
  expect(await keyed.stats()).toMatchObject({ unauthorized: 0 });
});
