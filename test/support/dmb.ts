import { randomBytes } from "node:crypto";
import type { BrokerOptions } from "headrace";
import { ChannelsClient, type ChannelsClientOptions } from "headrace/dmb";
import { Packr } from "msgpackr";
import { onTestFinished } from "vitest";
import { Dealer } from "zeromq";
import { startBroker } from "./brokers";

const packr = new Packr({ useRecords: false });
export const packed = (value: unknown) => Buffer.from(packr.pack(value));

export function channelsClient(options: ChannelsClientOptions) {
  const client = new ChannelsClient({ timeoutMs: 30_000, ...options });
  onTestFinished(() => client.stop());
  return client;
}

function dealer(port: number, options: object) {
  const socket = new Dealer({ linger: 0, receiveTimeout: 30_000, ...options });
  socket.connect(`tcp://127.0.0.1:${port}`);
  onTestFinished(() => socket.close());
  return socket;
}

/** A libzmq DEALER on the data port. */
export function dataPeer(port: number, options = {}) {
  const socket = dealer(port, options);
  const post = async (command: string, name: string, properties = {}, body?: unknown) => {
    const id = randomBytes(16);
    const last = body === undefined ? "{}" : Buffer.isBuffer(body) ? body : packed(body);
    await socket.send(["", name, command, id, packed(7), packed(properties), last]);
    return id;
  };
  const next = async () => {
    const [, name, command, id, sequence, properties, body] = await socket.receive();
    const text = { name: String(name), command: String(command) };
    return { ...text, id, sequence, properties: packr.unpack(properties), body };
  };
  const ask = async (command: string, name: string, properties = {}, body?: unknown) => {
    await post(command, name, { ...properties, ack: true }, body);
    return next();
  };
  const subscribe = (channel: string, subscriber = channel) =>
    ask("SUBCHANX", channel, { subscriber_name: Buffer.from(subscriber) });
  return { socket, post, next, ask, subscribe };
}

/** A libzmq DEALER on the signalling port. */
export function signallingPeer(port: number) {
  const socket = dealer(port + 1, {});
  const post = async (command: string, properties = {}) => {
    const id = randomBytes(16);
    await socket.send(["", id, command, packed(properties)]);
    return id;
  };
  const next = async () => {
    const [, id, command, properties] = await socket.receive();
    return { id, command: String(command), properties: packr.unpack(properties) };
  };
  const ask = async (command: string, properties = {}) => {
    await post(command, { ...properties, ack: true });
    return next();
  };
  return { socket, post, next, ask };
}

/** A broker with DMB on a free pair of ports, and a native client of it. */
export async function startDmb(options: BrokerOptions = {}) {
  const { broker, client } = await startBroker("tcp", {
    ...options,
    dmb: { port: 0, ...options.dmb },
  });
  return { broker, port: broker.dmbEndpoint!.port, node: await client() };
}
