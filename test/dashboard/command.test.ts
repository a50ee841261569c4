import { Broker, connect, generateKeyPair } from "headrace";
import { expect, test } from "vitest";
import { closing, eventually, startBroker } from "../support/brokers";
import { environment, headrace, scratchFile } from "../support/cli";
import { apiOf, depthOf, failMail, MAIL_RULES, runDashboard } from "../support/dashboard";
import { socketPath } from "../support/faults";
import { CLI, run } from "../support/processes";

const readingOf = (dashboard) =>
  eventually(async () => {
    const { reading, unreachable } = await dashboard.get("status");
    expect(unreachable).toBeUndefined();
    expect(reading).toBeDefined();
    return reading;
  });

test("it waits for its broker, and takes what a restart loads for no traffic", async () => {
  const options = { listen: `ipc://${socketPath()}`, dataDir: scratchFile("data") };
  const dashboard = await runDashboard(options.listen, ["--connect-timeout=2s"]);
  const { get, post } = dashboard;
  expect((await get("status")).unreachable).toContain("No broker has answered");

  const first = closing(await Broker.start(options));
  await readingOf(dashboard);
  await first.close();
  await eventually(async () => expect((await get("status")).unreachable).toContain("broke"));
  // It must not wait, and run once the broker is back.
  expect(await post("purge", { channel: "jobs" })).toMatchObject({ code: "UNREACHABLE" });

  const unseen = closing(await Broker.start({ dataDir: options.dataDir }));
  await (await unseen.connect()).send("jobs", 1);
  await unseen.close();
  closing(await Broker.start(options));
  expect(await readingOf(dashboard)).toMatchObject({
    counters: { accepted: 1, queued: 1 },
    storage: { state: "working", maxDiskBytes: 10 * 2 ** 30, damagedMessages: 0 },
  });
  expect((await get("status")).history.accepted.filter(Boolean)).toEqual([]);

  dashboard.child.kill("SIGTERM");
  expect((await dashboard.exited).code).toBe(0);
});

test("a read that a frozen broker leaves unanswered is not said to have changed anything", async () => {
  const listen = `ipc://${socketPath()}`;
  const broker = headrace(["serve", "--listen", listen]);
  const dashboard = await runDashboard(listen, ["--connect-timeout=1s"]);
  await readingOf(dashboard);
  await broker.freeze();
  const { get, post } = dashboard;
  const answers = await Promise.all([
    get("messages", { channel: "a" }),
    post("redrive", { channel: "b" }),
  ]).finally(() => broker.child.kill("SIGCONT"));
  // The redrive gets no further than counting the messages.
  expect(answers).toMatchObject([{ code: "UNREACHABLE" }, { code: "UNREACHABLE" }]);
});

test("a key's permissions hold, and an unknown key ends the command", async () => {
  const [server, reader] = [generateKeyPair(), generateKeyPair()];
  const clients = [{ publicKey: reader.publicKey, send: [], subscribe: ["dead"] }];
  const security = { secretKey: server.secretKey, clients };
  const started = await startBroker("embedded", {
    security,
    channels: MAIL_RULES,
    ttlMs: Infinity,
  });
  const client = await started.client();
  await failMail(client, [1]);
  await client.send("private", 1);
  const runWith = ({ publicKey, secretKey }) =>
    runDashboard(started.url, [], {
      HEADRACE_SERVER_KEY: server.publicKey,
      HEADRACE_CLIENT_PUBLIC_KEY: publicKey,
      HEADRACE_CLIENT_SECRET_KEY: secretKey,
    });

  const dashboard = await runWith(reader);
  const { get, post } = dashboard;
  expect(await readingOf(dashboard)).not.toHaveProperty("storage");
  expect((await get("channels")).rows).toMatchObject([{ name: "dead" }]);
  expect((await get("messages", { channel: "dead" })).messages).toHaveLength(1);
  expect(await get("dead-letter-channels", { channel: "mail" })).toEqual(["dead"]);
  expect((await client.stats()).unauthorized).toBe(0);
  const refusal = { code: "UNAUTHORIZED" };
  expect(await get("messages", { channel: "private" })).toMatchObject(refusal);
  expect(await post("purge", { channel: "dead" })).toMatchObject(refusal);
  expect(await post("redrive", { channel: "dead" })).toMatchObject(refusal);
  expect(await depthOf(client, "dead")).toBe(1);

  const { code, stderr } = await (await runWith(generateKeyPair())).exited;
  expect([code, stderr]).toEqual([1, expect.stringContaining("key")]);
});

test("a full disk shows in the broker's own dashboard and in a client's", async () => {
  const config = scratchFile("headrace.json", '{ "dashboard": { "port": 0 } }');
  const serve = [CLI, "serve", "--json", "--listen=tcp://127.0.0.1:0", "--config", config];
  // A limit on the size of files is a full disk that needs no privilege.
  const { printed } = run(
    "bash",
    ["-c", 'ulimit -f 4096 && exec "$@"', "bash", process.execPath, ...serve],
    { env: environment({ HEADRACE_DATA_DIR: scratchFile("data") }) },
  );
  const { endpoints, dashboardUrl } = JSON.parse((await printed(/.*\n/))[0]);
  const client = closing(await connect(endpoints[0], { timeoutMs: 30_000 }));
  const fill = async () => {
    for (let n = 0; n < 100; n++) await client.send("jobs", Buffer.alloc(2 ** 17));
  };
  await expect(fill()).rejects.toMatchObject({ code: "BROKER_FULL" });
  expect(await client.stats()).not.toHaveProperty("storage");

  for (const { get } of [apiOf(dashboardUrl), await runDashboard(endpoints[0])]) {
    await eventually(async () =>
      expect((await get("status")).reading).toMatchObject({
        storage: { state: "full" },
        problems: [expect.stringContaining("is full")],
      }),
    );
  }
});

test("an address beyond loopback needs --insecure", async () => {
  for (const args of [
    ["dashboard", "--host=0.0.0.0", "--port=0", "--url", `ipc://${socketPath()}`],
    ["serve", "--check", "--dashboard-host=0.0.0.0"],
  ]) {
    const { code, stderr } = await headrace(args).exited;
    expect([code, stderr]).toEqual([2, expect.stringContaining("Pass --insecure")]);
  }
});
