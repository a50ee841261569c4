import { generateKeyPair } from "headrace";
import { expect, test } from "vitest";
import { fit } from "#internal/cli/terminal";
import { startBroker } from "../support/brokers";
import { commandRig, headrace, scratchFile } from "../support/cli";

const FREE = "tcp://127.0.0.1:0";
const stderrOf = async (...args: Parameters<typeof headrace>) =>
  (await headrace(...args).exited).stderr;

test("a password is not shown, wherever its URL was given", async () => {
  const url = "redis://app:s3cret@127.0.0.1:1";
  const errors = await Promise.all([
    stderrOf(["stats"], { HEADRACE_URL: url }),
    stderrOf(["stats", `--uri=${url}`]),
    stderrOf(["serve", "--config", scratchFile("c.json", `{ "listen": "${url}" }`)]),
  ]);
  for (const error of errors) expect(error).toContain("redis://***@127.0.0.1:1");
  expect(errors.join()).not.toContain("s3cret");
  expect(errors[1]).toContain("Did you mean --url?");
  expect(errors[2]).toContain("c.json: line 1: ");
});

test("a flag or variable far from all known ones gets no guess", async () => {
  const errors = await Promise.all([
    stderrOf(["serve", "--check"], { HEADRACE_PORT: "1" }),
    stderrOf(["serve", "--db-host", "a"]),
    stderrOf(["serve", "--cache", "1"]),
  ]);
  expect(errors[0]).toBe("headrace: ignoring the unknown variable HEADRACE_PORT.\n");
  expect(errors[1]).toContain("Did you mean --dmb-host?");
  expect(errors[2]).toBe("error: unknown option '--cache'\n");
});

test("a hidden rule fails --check, and is a warning at the start", async () => {
  const config = scratchFile("c.json", '{"channels": [{"match": "*"},\n{"match": "jobs"}]}');
  const problem = `${config}: line 2: channels[1]: the rule for "jobs" never applies`;
  const server = headrace(["serve", "--config", config, "--listen", FREE]);
  const checked = await headrace(["serve", "--config", config, "--check"]).exited;
  expect(checked).toMatchObject({ code: 2, stderr: expect.stringContaining(problem) });
  await server.printed(/Listening/);
  server.child.kill("SIGTERM");
  const { code, stderr } = await server.exited;
  expect([code, stderr.split(problem).length, stderr.split("\n").length]).toEqual([0, 2, 2]);
});

test("serve says how many messages it discards", async () => {
  const server = headrace(["serve", "--listen", FREE]);
  const [url] = await server.printed(/tcp:.*/);
  await headrace(["send", "jobs", "a", "b", "--url", url]).exited;
  server.child.kill("SIGTERM");
  const stderr = "headrace: stopping: discarding 2 queued messages.\n";
  expect(await server.exited).toMatchObject({ code: 0, stderr });
});

test("errors name flags", async () => {
  const security = { secretKey: generateKeyPair().secretKey, clients: [] };
  const locked = await startBroker("tcp", { security });
  const { client, finish } = await commandRig({ capacity: 1 });
  await client.respond("slow", (_, { signal }) => new Promise((end) => (signal.onabort = end)));
  const errors = await Promise.all([
    stderrOf(["stats", "--url", locked.url]),
    stderrOf(["serve", "--check", "--listen", "tcp://0.0.0.0:0"]),
    finish("request", "slow", "--timeout=50ms").then(({ stderr }) => stderr),
    finish("send", "Raise timeoutMs", "--no-wait", "a", "b").then(({ stderr }) => stderr),
  ]);
  expect(errors).toEqual(
    [
      /pass --server-key and --key-file/,
      /or --insecure if/,
      /Raise --timeout/,
      /"Raise timeoutMs".*without --no-wait/,
    ].map((advice) => expect.stringMatching(advice)),
  );
});

test("subscribe says when the name is a channel's", async () => {
  const { client, finish } = await commandRig();
  await client.send("jobs", 1);
  const { code, stderr } = await finish("subscribe", "jobs", "--timeout=200ms");
  expect(code).toBe(0);
  expect(stderr).toMatch(/"jobs" is a channel.*headrace receive/);
});

test.each([
  ["queued 842", "queued 842"],
  ["queued 8425 more", "queued …"],
  ["1  jobs.mail.eu", "1  jobs.m…"],
  ["1  日本語の名前", "1  日本語…"],
])("top fits %s to ten columns", (line, shown) => {
  expect(fit(line, 10)).toBe(shown);
});
