import { randomBytes } from "node:crypto";
import type { ClientSecurity } from "headrace";
import { onTestFinished } from "vitest";
import { Dealer } from "zeromq";
import { errorFrom, IncomingBatch } from "#internal/wire/read-batch";
import { writeBatch, writeHello } from "#internal/wire/write-batch";

export function helloFrame(fields = {}) {
  const token = randomBytes(32);
  return writeHello({ token, link: 0, attempt: 1, received: 0, internal: false, ...fields });
}

/** A batch of one op, which asks for an answer and confirms nothing. */
export function opFrame(sequence: number, { name = "", other = "", ...fields }, bodies = []) {
  const zeros = { kind: 0, mode: 0, id: 0, amount: 0, number: 0, ms: 0 };
  const names = { name: Buffer.from(name), other: Buffer.from(other) };
  return writeBatch(
    { sequence, received: 0, ping: sequence, pong: 0 },
    {
      ops: [{ ...zeros, ...fields, ...names, count: bodies.length }],
      lengths: bodies.map((body: Buffer) => body.length),
      bodies: Buffer.concat(bodies),
    },
  );
}

/** A socket that sends a test's own broker whatever the test likes. */
export function rawPeer(url: string, security?: ClientSecurity) {
  const socket = new Dealer({
    linger: 0,
    reconnectInterval: -1,
    ...(security && {
      curveServerKey: security.serverKey,
      curvePublicKey: security.publicKey,
      curveSecretKey: security.secretKey,
    }),
  });
  socket.connect(url);
  onTestFinished(() => socket.close());

  async function until<Found>(find: (batch: IncomingBatch) => Found) {
    for (;;) {
      const found = find(new IncomingBatch((await socket.receive())[0]));
      if (found) return found;
    }
  }
  return {
    send: (frame: Buffer | Buffer[]) => socket.send(frame),
    until,
    /** Resolves to the number of the link. */
    async greet(fields = {}) {
      await socket.send(helloFrame(fields));
      return (await until((batch) => batch.welcome())).link();
    },
    async goodbye() {
      const goodbye = await until((batch) => batch.goodbye());
      return errorFrom(goodbye.code(), goodbye.reason());
    },
  };
}
