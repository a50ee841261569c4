import { existsSync, readFileSync, statSync } from "node:fs";
import { Broker, connect, generateKeyPair } from "headrace";
import { expect, test } from "vitest";
import { closing, eventually } from "../support/brokers";
import { headrace, scratchFile } from "../support/cli";
import { fixturePath, socketPath } from "../support/faults";
import { expectError } from "../support/messages";
import { freePorts } from "../support/ports";
import { runNode } from "../support/processes";
import { ANY_PORT, bytes, nodePeer, pythonPeer, startGateway } from "../support/zeromq";

const pull = (own: object) => ({ socket: "pull", name: "work", ...own });

test.each([
  [{}, /zeromq\[0\].*either `bind` or `connect`/],
  [{ bind: ANY_PORT, connect: ANY_PORT }, /either `bind` or `connect`/],
  [{ bind: ANY_PORT, socket: "pair" }, /socket.*"pull"/],
  [{ bind: ANY_PORT, name: "" }, /name/],
  [{ bind: ANY_PORT, timeoutMs: 5 }, /only a router/],
  [{ bind: "inproc://work" }, /must start with tcp:\/\/ or ipc:\/\//],
  [{ bind: "tcp://*:0" }, /insecure/],
  [{ connect: ANY_PORT }, /needs one peer's host and port/],
])("%j is refused", async (own, reason) => {
  await expectError(Broker.start({ zeromq: [pull(own)] }), "INVALID_OPTION", reason);
});

test("beside security, the sockets need insecure", async () => {
  const { secretKey, publicKey } = generateKeyPair();
  const options = {
    security: { secretKey, clients: [publicKey] },
    zeromq: [pull({ bind: ANY_PORT })],
  };
  await expectError(Broker.start(options), "INVALID_OPTION", /a way round `security`/);
  expect(closing(await Broker.start({ ...options, insecure: true })).zeromqEndpoints).toHaveLength(
    1,
  );
});

test("a port in use leaves nothing open", async () => {
  const { url } = await startGateway("pull");
  const path = socketPath();
  const zeromq = [
    { bind: `ipc://${path}` },
    { connect: `ipc://${path}.absent` },
    { bind: url },
  ].map(pull);
  const program = `require("headrace").Broker.start(${JSON.stringify({ zeromq })})
    .catch((error) => console.log(error.code, error.message))`;
  const { code, stdout } = await runNode(["-e", program]).exited;
  expect({ code, isLeft: existsSync(path) }).toEqual({ code: 0, isLeft: false });
  expect(stdout).toMatch(new RegExp(`^ADDRESS_IN_USE .*${url}`));
});

test("an ipc socket is private, and replaces a dead socket but nothing else", async () => {
  const path = socketPath();
  const bind = `ipc://${path}`;
  const owner = pythonPeer("PULL");
  await owner.bind(bind);
  await expectError(startGateway("pull", { bind }), "ADDRESS_IN_USE");
  owner.child.kill("SIGKILL");
  await owner.exited;
  await startGateway("pull", { bind });
  expect(statSync(path).mode & 0o777).toBe(0o600);
  const file = scratchFile("notes", "mine");
  await expectError(startGateway("pull", { bind: `ipc://${file}` }), "ADDRESS_IN_USE");
  expect(readFileSync(file, "utf8")).toBe("mine");
});

test("a socket connects again after its peer dies", async () => {
  const url = `tcp://127.0.0.1:${(await freePorts(1))[0]}`;
  const { client, reaches, warnings } = await startGateway("pull", { connect: url });
  for (const life of ["first", "second"]) {
    const peer = pythonPeer("PUSH");
    await peer.bind(url);
    await peer.send(life);
    expect((await client.receive("work")).body).toEqual(bytes(life));
    peer.child.kill("SIGKILL");
    await peer.exited;
    await reaches({ connections: 0 });
  }
  expect(warnings).toEqual([]);
});

test("an address that can never be reached gets a warning", async () => {
  const { warnings } = await startGateway("pull", {
    connect: `ipc://${scratchFile("file", "")}/x`,
  });
  await eventually(() => expect(warnings[0]).toMatch(/^zeromq.unreachable: .*ENOTDIR/));
});

test("with startOrJoin, the sockets move to the next host", async () => {
  const bind = `ipc://${socketPath()}`;
  const options = { listen: `ipc://${socketPath()}`, zeromq: [pull({ bind })] };
  const first = closing(await Broker.startOrJoin(options));
  const second = closing(await Broker.startOrJoin(options));
  expect(first.broker.zeromqEndpoints).toEqual([bind]);
  const peer = nodePeer("PUSH");
  peer.connect(bind);
  await first.close();
  await eventually(async () => expect((await second.broker.stats()).zeromq.connections).toBe(1));
  await peer.send("after");
  const client = closing(await connect(options.listen));
  expect((await client.receive("work")).body).toEqual(bytes("after"));
});

test("terminating a thread with a busy gateway leaves the host sound", async () => {
  const path = socketPath();
  const outcome = await runNode([fixturePath("zeromq-threads"), `ipc://${path}`]).exited;
  expect(outcome).toMatchObject({ code: 0, stderr: "" });
  expect(new Set(JSON.parse(outcome.stdout)).size).toBe(1);
  expect(existsSync(path)).toBe(false);
});

test("the gateway's code is loaded only when it is used", async () => {
  const program = `require("headrace").Broker.start().then((broker) => {
    console.log(Object.keys(require.cache).filter((path) => /dist.zeromq/.test(path)));
    return broker.close();
  })`;
  expect(await runNode(["-e", program]).exited).toMatchObject({ code: 0, stdout: "[]\n" });
});

test("serve takes the sockets from its config file, and prints their addresses", async () => {
  const zeromq = [{ socket: "router", name: "sum", bind: ANY_PORT, timeoutMs: "2s" }];
  const config = scratchFile("headrace.json", JSON.stringify({ listen: ANY_PORT, zeromq }));
  const server = headrace(["serve", "--config", config]);
  const [, url] = await server.printed(/ZeroMQ router socket for "sum" on (\S+)\n/);
  const peer = nodePeer("REQ");
  peer.connect(url);
  await peer.send("1");
  expect((await peer.receive())[1]).toBe("NO_RESPONDER");
  server.child.kill("SIGTERM");
  expect(await server.exited).toMatchObject({ code: 0 });
});

test.each([
  [{ bind: "127.0.0.1:5557" }, /line 3.*must start with tcp/],
  [{ bind: ANY_PORT, conect: "x" }, /line 3.*conect.*connect/],
])("a config file's mistake %j is named with its line", async (own, reason) => {
  const sockets = [{ bind: ANY_PORT }, own].map((each) => JSON.stringify(pull(each)));
  const config = scratchFile("headrace.json", `{"zeromq": [\n${sockets.join(",\n")}]}`);
  const { code, stderr } = await headrace(["serve", "--check", "--config", config]).exited;
  expect(stderr).toMatch(reason);
  expect(code).toBe(2);
});
