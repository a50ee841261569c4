import { readFileSync, statSync } from "node:fs";
import { connect } from "headrace";
import { expect, test } from "vitest";
import { closing, eventually, startBroker } from "../support/brokers";
import { headrace, scratchFile } from "../support/cli";
import { ROOT, runNode, serve } from "../support/processes";

const FREE = "tcp://127.0.0.1:0";

async function serving(args: string[], variables?: Record<string, string>) {
  const server = headrace(["serve", "--json", "--listen", FREE, ...args], variables);
  const { endpoints, metricsUrl } = JSON.parse((await server.printed(/.*\n/))[0]);
  return { ...server, url: endpoints[0] as string, metricsUrl: metricsUrl as string };
}

test.each(["SIGINT", "SIGTERM"] as const)(
  "serve carries messages, and stops on %s",
  async (signal) => {
    const server = await serve();
    const client = closing(await connect(server.url));
    await client.send("jobs", { id: 1 });
    expect((await client.receive("jobs")).body).toEqual({ id: 1 });

    server.child.kill(signal);
    expect(await server.exited).toMatchObject({ code: 0, stderr: "" });
  },
);

test("flags override variables, which override the file", async () => {
  const config = scratchFile(
    "headrace.json",
    '{ "maxMessageBytes": "1KiB", "capacity": 1, "maxChannelBytes": "1MiB" }',
  );
  const { url } = await serving(["--config", config, "--capacity", "3"], {
    HEADRACE_CAPACITY: "2",
    HEADRACE_MAX_CHANNEL_BYTES: "2MiB",
  });
  const client = closing(await connect(url));
  await expect(client.send("jobs", Buffer.alloc(1025))).rejects.toThrow("maxMessageBytes of 1024");
  for (const body of [1, 2, 3]) await client.send("jobs", body);
  await expect(client.send("jobs", 4)).rejects.toThrow(/3 of 3 messages and \d+ of 2097152 bytes/);
});

test("serve gives metrics and logs warnings", async () => {
  const { url, metricsUrl, output } = await serving(["--metrics", "0", "--capacity", "1"], {
    HEADRACE_CAPACTY: "5",
  });
  const client = closing(await connect(url));
  await client.send("jobs\u202e", 1);
  await expect(client.send("jobs\u202e", 2)).rejects.toThrow("is full");
  await eventually(() => expect(output.stderr).toMatch(/warning: .*refused.*"jobs\\u202e"/));
  expect(output.stderr).toContain("HEADRACE_CAPACTY; did you mean HEADRACE_CAPACITY?");
  expect(await (await fetch(metricsUrl)).text()).toMatch(/^headrace_\w*refused\w* 1$/m);
});

test("a mistake names the line, variable or flag that made it", async () => {
  const config = scratchFile("c.json", '{\n"capacty": 1,\n"channels": [{\n"match": "*x"}]}');
  const { url: taken } = await startBroker();
  const check = (args: string[], variables?: Record<string, string>) =>
    headrace(["serve", "--check", ...args], variables).exited;
  const [several, exposed, fine, inUse] = await Promise.all([
    check(["--max-clients", "0"], { HEADRACE_CONFIG: config, HEADRACE_SILENCE: "5ms" }),
    check([], { HEADRACE_LISTEN: "tcp://0.0.0.0:0" }),
    check(["--listen", taken, "--ttl", "30s"]),
    headrace(["serve", "--listen", taken]).exited,
  ]);
  expect(several.code).toBe(2);
  for (const problem of [
    `${config}: line 2: unknown option "capacty"; did you mean "capacity"?`,
    `${config}: line 4: channels[0].match:`,
    "HEADRACE_SILENCE: expected milliseconds from 1000",
    "--max-clients: expected a whole number",
  ]) {
    expect(several.stderr).toContain(problem);
  }
  expect([exposed, fine, inUse]).toMatchObject([
    { code: 2, stderr: expect.stringMatching(/HEADRACE_LISTEN: .* other machines/) },
    { code: 0, stdout: "", stderr: "" },
    { code: 1, stderr: expect.stringContaining(`--listen: ${taken} is taken`) },
  ]);
});

test("keygen's files secure a broker, and are never overwritten", async () => {
  const files = [scratchFile("broker.key"), scratchFile("client.key")];
  const keygen = (file: string) => headrace(["keygen", "--out", file]).exited;
  const made = await Promise.all(files.map(keygen));
  const [serverKey, clientKey] = made.map(({ stdout }) => stdout.trim());
  expect(statSync(files[0]).mode & 0o777).toBe(0o600);
  expect((await keygen(files[0])).code).toBe(2);

  const { url } = await serving(["--secret-key-file", files[0], "--client-keys", clientKey]);
  const stats = (file: string) =>
    headrace(["stats", "--url", url, "--server-key", serverKey, "--key-file", file]).exited;
  expect(await Promise.all(files.map(stats))).toMatchObject([{ code: 1 }, { code: 0 }]);
});

test("schema/config.json is up to date; `npm run generate` renews it", async () => {
  const { stdout, stderr } = await runNode(["scripts/config-schema.mjs", "--stdout"]).exited;
  expect(stderr).toBe("");
  expect(readFileSync(`${ROOT}schema/config.json`, "utf8")).toBe(stdout);
});
