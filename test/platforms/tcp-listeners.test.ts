// The broker's own thread serves loopback TCP, and users must not be able to tell it from libzmq.
import { randomBytes } from "node:crypto";
import { networkInterfaces } from "node:os";
import { Broker, type BrokerOptions, connect } from "headrace";
import { afterEach, describe, expect, test, vi } from "vitest";
import { nativeSettings } from "#internal/broker/native";
import { brokerOptions } from "#internal/broker/options";
import { closing, eventually, startBroker } from "../support/brokers";
import { socketPath } from "../support/faults";
import { expectError } from "../support/messages";
import { freePorts } from "../support/ports";
import { runNode } from "../support/processes";
import { helloFrame, rawPeer } from "../support/raw-peer";
import { framed, HANDSHAKE, rawSocket } from "../support/raw-socket";

const HAS_IPV6 = Object.values(networkInterfaces())
  .flat()
  .some((each) => each?.address === "::1");

afterEach(() => void vi.unstubAllEnvs());

test("libzmq keeps the addresses beyond loopback", () => {
  vi.stubEnv("HEADRACE_TCP_SERVER", undefined);
  const urls = (...hosts: string[]) => hosts.map((host) => `tcp://${host}:5555`);
  const own = urls("127.0.0.1", "127.255.0.1", "[::1]", "[::ffff:127.0.0.1]");
  const others = urls("0.0.0.0", "[::]", "128.0.0.1", "[::ffff:10.0.0.1]");
  expect(nativeSettings(brokerOptions.parse({}), [...others, ...own]).loopback).toEqual(own);
});

describe.each(["own", "libzmq"])("served by %s", (server) => {
  const start = (listen: BrokerOptions["listen"]) => {
    vi.stubEnv("HEADRACE_TCP_SERVER", server);
    return startBroker("tcp", { listen });
  };

  test("HEADRACE_TCP_SERVER chooses who answers", async () => {
    const peer = rawSocket((await start("tcp://127.0.0.1:0")).url);
    await peer.write(HANDSHAKE);
    await eventually(() => expect(peer.commands).toHaveLength(1));
    // Only libzmq sends this property.
    expect(peer.commands[0].includes("Identity")).toBe(server === "libzmq");
  });

  test.for([
    ["localhost", "127.0.0.1", true],
    // macOS has only the one address unless it is given more.
    ["127.8.9.10", "127.8.9.10", process.platform !== "darwin"],
    ["[0:0:0:0:0:0:0:1]", "[::1]", HAS_IPV6],
    ["[::ffff:7f00:1]", "[::ffff:127.0.0.1]", HAS_IPV6],
  ] as const)("port 0 of %s is reported at %s", async ([host, reported, exists], { skip }) => {
    skip(!exists);
    const { url, client } = await start(`tcp://${host}:0`);
    expect(url.replace(/:[1-9]\d*$/, "")).toBe(`tcp://${reported}`);
    expect(await (await client()).stats()).toMatchObject({ clients: 1 });
  });

  test("a taken port is refused, and the broker's other ports are given back", async () => {
    const { url: taken } = await start("tcp://127.0.0.1:0");
    const free = `tcp://127.0.0.1:${(await freePorts(1))[0]}`;
    await expectError(Broker.start({ listen: [free, taken] }), "ADDRESS_IN_USE", taken);
    await expectError(Broker.start({ listen: [free, free] }), "ADDRESS_IN_USE", free);
    expect((await start(free)).url).toBe(free);
  });

  test("a port is free at once after a close that hung up on clients, though a child lives", async () => {
    const listen = `tcp://127.0.0.1:${(await freePorts(1))[0]}`;
    const { broker } = await start(listen);
    const peer = rawSocket(listen);
    await peer.write(HANDSHAKE);
    await eventually(() => expect(peer.commands).toHaveLength(1));
    await runNode(["-e", "console.log('up'); process.stdin.resume()"]).printed(/up/);
    await broker.close();
    await peer.closed;
    await start(listen);
    expect(await closing(await connect(listen)).stats()).toMatchObject({ clients: 1 });
  });

  test("a link that was made over TCP resumes over ipc, and back", async () => {
    const { broker } = await start(["tcp://127.0.0.1:0", `ipc://${socketPath()}`]);
    const token = randomBytes(32);
    const [tcp, ipc] = broker.endpoints;
    const link = await rawPeer(tcp).greet({ token });
    const peer = rawSocket(ipc);
    await peer.write(HANDSHAKE, framed(helloFrame({ token, link, attempt: 2 })));
    expect((await peer.until((batch) => batch.welcome())).link()).toBe(link);
    expect(await rawPeer(tcp).greet({ token, link, attempt: 3 })).toBe(link);
    expect(await broker.stats()).toMatchObject({ clients: 1, resumed: 2 });
  });
});
