import { type BrokerOptions, type Client, HeadraceError, type Message } from "headrace";
import { expect } from "vitest";
import { eventually, startBroker, type TransportName } from "./brokers";

export const range = (count: number, from = 0) =>
  Array.from({ length: count }, (_, index) => from + index);

/** A broker and two clients of it. */
export async function startPair(transport: TransportName, options?: BrokerOptions) {
  const started = await startBroker(transport, options);
  return { ...started, a: await started.client(), b: await started.client() };
}

export async function sendAll(client: Client, channel: string, bodies: unknown[]) {
  await Promise.all(bodies.map((body) => client.send(channel, body)));
}

/** The next bodies on a channel, taken one at a time. */
export async function receiveBodies(client: Client, channel: string, count: number) {
  const bodies = [];
  while (bodies.length < count) bodies.push((await client.receive(channel)).body);
  return bodies;
}

/** Subscribes with a handler, and returns the array that fills with bodies. */
export async function collect(client: Client, channel: string) {
  const bodies: unknown[] = [];
  await client.subscribe(channel, ({ body }) => void bodies.push(body));
  return bodies;
}

/** A function that gives a stream's next message, and leaves the stream open. */
export function reader(stream: AsyncIterable<Message>) {
  const iterator = stream[Symbol.asyncIterator]();
  return async () => (await iterator.next()).value as Message;
}

/** A promise that the test resolves by hand. */
export function gate() {
  let open!: () => void;
  const opened = new Promise<void>((resolve) => (open = resolve));
  return { open, opened };
}

export function warningsOf(client: Client) {
  const warnings: Error[] = [];
  client.on("warning", (warning) => warnings.push(warning));
  return warnings;
}

export function statsReach(source: Pick<Client, "stats">, expected: object) {
  return eventually(async () => expect(await source.stats()).toMatchObject(expected));
}

export async function expectError(attempt: unknown, code: string, text: string | RegExp = "") {
  const error = await (async () => (typeof attempt === "function" ? attempt() : attempt))().then(
    () => expect.unreachable(`Expected ${code}`),
    (thrown) => thrown,
  );
  expect(error).toBeInstanceOf(HeadraceError);
  expect(error).toMatchObject({ code });
  expect(error.message).toMatch(text);
  return error as HeadraceError;
}

/** Keeps the event loop from turning. */
export function block(ms: number) {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
}
