import { once } from "node:events";
import { connect } from "node:net";
import { createInterface } from "node:readline";
import type { BrokerOptions, ZeromqSocketOptions } from "headrace";
import { onTestFinished } from "vitest";
import * as zmq from "zeromq";
import { GREETING, readyCommand } from "#internal/wire/zmtp";
import { startBroker } from "./brokers";
import { statsReach } from "./messages";
import { ROOT, run } from "./processes";

export const ANY_PORT = "tcp://127.0.0.1:0";
export const PYTHON = `${ROOT}build/venv/bin/python`;

/** Frames are Latin-1 text in these tests, which keeps every byte. */
export const bytes = (text: string) => Buffer.from(text, "latin1");

const CLASSES = {
  PUSH: zmq.Push,
  PULL: zmq.Pull,
  PUB: zmq.Publisher,
  SUB: zmq.Subscriber,
  XPUB: zmq.XPublisher,
  XSUB: zmq.XSubscriber,
  REQ: zmq.Request,
  REP: zmq.Reply,
  DEALER: zmq.Dealer,
  ROUTER: zmq.Router,
};

/** A zeromq.js socket that ends with the test. */
export function nodePeer(type: keyof typeof CLASSES, options = {}) {
  const socket = new CLASSES[type]({ linger: 0, ...options });
  onTestFinished(() => socket.close());
  return {
    socket,
    bind: (url: string) => socket.bind(url),
    connect: (url: string) => socket.connect(url),
    subscribe: (prefix: string) => socket.subscribe(prefix),
    send: (...frames: string[]) => socket.send(frames.map(bytes)),
    receive: async () => (await socket.receive()).map((frame) => frame.toString("latin1")),
  };
}

/** The same for pyzmq, in a process of its own. */
export function pythonPeer(type: keyof typeof CLASSES, options = {}) {
  const program = run(PYTHON, ["test/fixtures/zeromq_peer.py", type, JSON.stringify(options)]);
  const lines = createInterface({ input: program.child.stdout })[Symbol.asyncIterator]();
  const call = async (command: string, argument: unknown = null) => {
    program.child.stdin.write(`${JSON.stringify([command, argument])}\n`);
    const { done, value } = await lines.next();
    if (done) throw new Error((await program.exited).stderr);
    return JSON.parse(value);
  };
  return {
    ...program,
    bind: (url: string) => call("bind", url),
    connect: (url: string) => call("connect", url),
    subscribe: (prefix: string) => call("subscribe", prefix),
    send: (...frames: string[]) => call("send", frames),
    receive: () => call("receive"),
    /** Sends the numbers from 0, each padded with spaces. */
    count: (count: number, size: number) => call("count", { count, bytes: size }),
    exit() {
      program.child.stdin.end();
      return program.exited;
    },
  };
}

/** A connection that has greeted as this type, for what libzmq would not do. It does not read. */
export async function rawPeer(url: string, type: string, greeting = GREETING) {
  const socket = connect(Number(new URL(url).port), "127.0.0.1").on("error", () => {});
  onTestFinished(() => void socket.destroy());
  await once(socket, "connect");
  socket.write(Buffer.concat([greeting, readyCommand(undefined, type)]));
  return socket;
}

/** A broker with one socket, by default bound to a free port and named "work". */
export async function startGateway(
  socket: ZeromqSocketOptions["socket"],
  own: Partial<ZeromqSocketOptions> = {},
  options: BrokerOptions = {},
) {
  const place = own.connect ? {} : { bind: ANY_PORT };
  const zeromq = [{ socket, name: "work", ...place, ...own }];
  const { broker, client } = await startBroker("embedded", { listen: [], zeromq, ...options });
  const warnings: string[] = [];
  broker.on("warning", ({ kind, message }) => warnings.push(`${kind}: ${message}`));
  const [url] = broker.zeromqEndpoints;
  const reaches = (counts: object) => statsReach(broker, { zeromq: counts });
  return {
    broker,
    url,
    warnings,
    reaches,
    client: await client({ timeoutMs: 30_000 }),
    /** Connects a peer, and waits for its handshake. */
    async join<Peer extends { connect(url: string): unknown }>(peer: Peer) {
      const { connections } = (await broker.stats()).zeromq;
      await peer.connect(url);
      await reaches({ connections: connections + 1 });
      return peer;
    },
  };
}
