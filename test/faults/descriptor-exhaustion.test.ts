import { connect } from "headrace";
import { describe, expect, test } from "vitest";
import { securityOptions } from "../fixtures/keys.mjs";
import { closing, startBroker } from "../support/brokers";
import { fixturePath, socketPath } from "../support/faults";
import { run, runNode } from "../support/processes";

function runStarved(plan: object) {
  const program = [process.execPath, fixturePath("starved-host"), JSON.stringify(plan)];
  return run("sh", ["-c", 'ulimit -n 200 && exec "$@"', "sh", ...program]);
}

describe.each([
  ["tcp", false],
  ["tcp", true],
  ["ipc", false],
  ["ipc", true],
])("out of file descriptors, on %s, with keys: %s", (scheme, withKeys) => {
  const options = securityOptions(withKeys);
  const address = () => (scheme === "tcp" ? "tcp://127.0.0.1:0" : `ipc://${socketPath()}`);

  test("a broker serves the clients that it has, and admits new ones afterwards", async () => {
    const host = runStarved({ action: "serve", listen: address(), options });
    const [, url] = await host.printed(/listening on (\S+)\n/);
    const early = closing(await connect(url, options.client));
    host.child.stdin.write("starve");
    await host.printed(/starved/);

    const turnedAway = connect(url, { ...options.client, timeoutMs: 300 });
    await expect(turnedAway).rejects.toMatchObject({ code: "UNREACHABLE" });
    await early.send("jobs", 1);

    host.child.stdin.write("feed");
    const late = closing(await connect(url, options.client));
    expect((await late.receive("jobs")).body).toBe(1);
    host.child.stdin.end();
    expect(await host.exited).toMatchObject({ code: 0, stderr: "" });
  });

  test("Broker.start is refused until there are enough", async () => {
    const outcome = await runStarved({ action: "start", listen: address(), options }).exited;
    expect(outcome).toMatchObject({ code: 0, stderr: "", stdout: 'started\n["BROKER_FULL"]\n' });
  });

  test("connect is refused until there are enough", async () => {
    const { url } = await startBroker("tcp", { listen: address(), ...options.broker });
    const outcome = await runStarved({ action: "connect", url, options }).exited;
    expect(outcome).toMatchObject({ code: 0, stderr: "", stdout: 'started\n["UNREACHABLE"]\n' });
  });
});

test.each([
  ["", 0],
  ["the library does not import accept4", 1],
])("an accept guard whose failure is '%s' gives %i warnings", async (failure, count) => {
  const script = `
    const addon = require("#internal/broker/native").loadAddon();
    const { start } = addon;
    const failure = ${JSON.stringify(failure)};
    if (failure) {
      addon.start = (settings, onStart, ...rest) =>
        start(settings, (started) => onStart({ ...started, acceptGuardFailure: failure }), ...rest);
    }
    process.on("warning", ({ name, message }) => console.log(name, message));
    for (let i = 0; i < 2; i++) {
      require("headrace").Broker.start({ listen: "tcp://127.0.0.1:0" }).then((b) => b.close());
    }`;
  const { code, stdout } = await runNode(["-e", script]).exited;
  expect(code).toBe(0);
  expect(stdout.split("\n").filter(Boolean)).toEqual(
    Array(count).fill(expect.stringMatching(`^HeadraceWarning .*${failure}`)),
  );
});
