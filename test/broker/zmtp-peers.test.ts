// The broker speaks ZMTP itself on ipc and on loopback TCP, unless it has keys.
import { randomBytes } from "node:crypto";
import { type BrokerOptions, connect } from "headrace";
import { describe, expect, onTestFinished, test } from "vitest";
import { Dealer } from "zeromq";
import { OpKind, SendMode } from "#internal/wire/schema";
import { GREETING, MORE, frameStart } from "#internal/wire/zmtp";
import { securityOptions } from "../fixtures/keys.mjs";
import { closing, eventually, startBroker } from "../support/brokers";
import { socketPath } from "../support/faults";
import { collect, statsReach } from "../support/messages";
import { IS_WINDOWS } from "../support/platform";
import { serve } from "../support/processes";
import { helloFrame, opFrame, rawPeer } from "../support/raw-peer";
import { command, framed, HANDSHAKE, rawSocket } from "../support/raw-socket";

const MIB = 2 ** 20;

const send = (sequence: number, body = Buffer.alloc(10)) =>
  opFrame(sequence, { kind: OpKind.Send, name: "jobs", mode: SendMode.Refuse }, [body]);
const subscribe = () => opFrame(1, { kind: OpKind.Subscribe, name: "jobs", id: 1, number: 1e9 });

function greetingWith(at: number, text: string) {
  const greeting = Buffer.from(GREETING);
  greeting.write(text, at, "latin1");
  return greeting;
}

describe.each(["ipc", "tcp"])("on %s", (scheme) => {
  const address = () => (scheme === "tcp" ? "tcp://127.0.0.1:0" : `ipc://${socketPath()}`);
  const start = (options: BrokerOptions = {}) =>
    startBroker("tcp", { listen: address(), ...options });
  // On Windows, an ipc address is a named pipe, which libzmq cannot open.
  const testWithLibzmq = test.skipIf(IS_WINDOWS && scheme === "ipc");
  const testWithSignals = test.skipIf(IS_WINDOWS);

  testWithLibzmq(
    "bodies of every size pass from libzmq's DEALER to a client, whole and in order",
    async () => {
      const { url, client } = await start();
      const received = await collect(await client(), "jobs");
      const sizes = [0, 1, 255, 256, 30_000, 65_536, 65_536, 98_304, 131_072, 262_144, 4 * MIB, 7];
      const bodies = sizes.map((size) => randomBytes(size));
      const peer = rawPeer(url);
      await peer.greet();
      for (const [index, body] of bodies.entries()) await peer.send(send(index + 1, body));
      await eventually(() => expect(received).toHaveLength(bodies.length));
      expect(bodies.filter((body, index) => !body.equals(received[index]))).toHaveLength(0);
    },
  );

  test("connections with one routing id have a link each, up to maxClients", async () => {
    const { broker, url } = await start({ maxClients: 100 });
    await Promise.all(Array.from({ length: 100 }, () => rawSocket(url).greet()));
    await expect(connect(url)).rejects.toMatchObject({ code: "BROKER_FULL" });
    expect(await broker.stats()).toMatchObject({ clients: 100, failedHandshakes: 0 });
  });

  test.each([
    ["an HTTP request", [Buffer.from("GET / HTTP/1.1\r\n\r\n")]],
    ["ZMTP 2", [greetingWith(10, "\x01").subarray(0, 12)]],
    ["another mechanism", [greetingWith(12, "PLAIN")]],
    [
      "a socket type that suits no ROUTER",
      [GREETING, command("\x05READY\x0bSocket-Type\0\0\0\x03PUB")],
    ],
    [
      "a property that is cut short",
      [GREETING, command("\x05READY\x0bSocket-Type\0\0\0\x09DEALER")],
    ],
    ["a message before READY", [GREETING, framed(helloFrame())]],
    ["a size of 2^64 - 1", [HANDSHAKE, Buffer.from("02ffffffffffffffff", "hex")]],
  ])("%s is hung up on and counted", async (_, pieces) => {
    const { broker, url, client } = await start();
    const peer = rawSocket(url);
    await peer.write(...pieces);
    await peer.closed;
    await client();
    expect(await broker.stats()).toMatchObject({ failedHandshakes: 1, clients: 1 });
  });

  test("a client with keys learns that the broker has none", async () => {
    const { url } = await start();
    await expect(connect(url, securityOptions(true).client)).rejects.toMatchObject({
      code: "UNAUTHORIZED",
    });
  });

  test("a frame at the limit is read, and a larger one closes the connection", async () => {
    const { broker, url } = await start({ maxMessageBytes: 1000 });
    const peer = rawSocket(url);
    await peer.write(HANDSHAKE, framed(Buffer.alloc(MIB + 1000)));
    await peer.until((batch) => batch.goodbye());
    await peer.write(frameStart(MIB + 1001));
    await peer.closed;
    expect(await broker.stats()).toMatchObject({ protocolErrors: 1, failedHandshakes: 0 });
  });

  test("a multipart message ends the link once, and none of it is applied", async () => {
    const { broker, url } = await start();
    const peer = rawSocket(url);
    await peer.greet();
    await peer.write(framed(send(1), MORE), framed(send(2), MORE), framed(send(3)));
    expect((await peer.until((batch) => batch.goodbye())).reason()).toMatch(/one part/);
    expect(await broker.stats()).toMatchObject({ protocolErrors: 1, clients: 0, accepted: 0 });
  });

  test("a PING is answered with up to 16 bytes of its context, and other commands are ignored", async () => {
    const peer = rawSocket((await start()).url);
    await peer.write(HANDSHAKE, command("\x05OTHER"), command("\x04PING\0\x000123456789abcdefg"));
    await eventually(() => expect(peer.commands.slice(1)).toEqual(["PONG 0123456789abcdef"]));
  });

  testWithLibzmq("libzmq's DEALER sees the broker close", async () => {
    const { broker, url } = await start();
    const dealer = new Dealer({ linger: 0, reconnectInterval: -1 });
    onTestFinished(() => dealer.close());
    const disconnected = new Promise((resolve) => dealer.events.on("disconnect", resolve));
    dealer.connect(url);
    await dealer.send(helloFrame());
    await dealer.receive();
    await broker.close();
    expect(await disconnected).toMatchObject({ address: url });
  });

  test("what a peer wrote before it hung up is applied, though the answers cannot be sent", async () => {
    const { broker, url } = await start({ graceMs: 100 });
    const peer = rawSocket(url);
    const sends = Array.from({ length: 500 }, (_, index) => framed(send(index + 1)));
    await peer.greet();
    await peer.write(...sends);
    peer.socket.destroy();
    await statsReach(broker, { accepted: 500, clients: 0, clientsLost: 1, protocolErrors: 0 });
  });

  testWithSignals("a peer with one frame does not wait for all of another's", async () => {
    const server = await serve(address());
    const [busy, quiet] = [rawSocket(server.url), rawSocket(server.url)];
    await Promise.all([busy.greet(), quiet.greet()]);
    // Stopped, so that all of the frames are waiting when it next reads.
    await server.freeze();
    const many = Array.from({ length: 40 }, (_, index) => framed(send(index + 1, Buffer.of(0))));
    await busy.write(...many);
    await quiet.write(framed(send(1, Buffer.of(1))));
    server.child.kill("SIGCONT");
    const bodies = await collect(closing(await connect(server.url)), "jobs");
    await eventually(() => expect(bodies).toHaveLength(41));
    expect(bodies.findIndex((body) => body[0] === 1)).toBeLessThan(40);
  });

  test("a peer that stops reading holds up nobody, and gets everything when it reads again", async () => {
    const { broker, url, client } = await start();
    const peer = rawSocket(url);
    await peer.greet();
    peer.socket.pause();
    await peer.write(framed(subscribe()));
    const sender = await client();
    for (let count = 0; count < 30; count++) await sender.send("jobs", Buffer.alloc(100_000));
    await statsReach(broker, { delivered: 30 });
    peer.socket.resume();
    const deliveries = () => peer.batches.flatMap(({ ops }) => ops.map(({ count }) => count));
    await eventually(() => expect(deliveries().reduce((sum, count) => sum + count, 0)).toBe(30));
    await broker.close();
    await peer.closed;
    expect(peer.batches.at(-1).goodbye().reason()).toBe("The broker has closed.");
  });

  test("a peer with frames unread when the broker closes gets the goodbye, and no reset", async () => {
    const { broker, url } = await start();
    const peer = rawSocket(url);
    await peer.greet();
    const ignored = command("\x05OTHER");
    // The system takes these much faster than the broker goes through them.
    await peer.write(Buffer.alloc(250_000 * ignored.length, ignored));
    await broker.close();
    expect({ hadError: await peer.closed }).toEqual({ hadError: false });
    expect(peer.batches.at(-1).goodbye().reason()).toBe("The broker has closed.");
  });

  test("a broker closes although a peer has stopped reading", async () => {
    const { broker, url, client } = await start({ maxMessageBytes: 16 * MIB });
    const peer = rawSocket(url);
    await peer.greet();
    peer.socket.pause();
    await peer.write(framed(subscribe()));
    await (await client()).send("jobs", Buffer.alloc(16 * MIB));
    await statsReach(broker, { delivered: 1 });
    await broker.close();
    peer.socket.resume();
    await peer.closed;
    expect(peer.batches.flatMap(({ ops }) => ops)).toEqual([]);
  });

  test("a peer that asks for answers and reads none is hung up on", async () => {
    const { broker, url } = await start();
    const peer = rawSocket(url);
    peer.socket.pause();
    // More answers than the broker's queue and the socket's buffer hold together.
    const ping = command("\x04PING\0\x000123456789abcdef");
    await peer.write(HANDSHAKE, Buffer.alloc(600_000 * ping.length, ping));
    await statsReach(broker, { failedHandshakes: 1 });
  });
});
