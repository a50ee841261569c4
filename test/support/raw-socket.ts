import { onTestFinished } from "vitest";
import { parseAddress } from "#internal/util/address";
import { IncomingBatch } from "#internal/wire/read-batch";
import { frameStart, GREETING, openSocket, readyCommand, ZmtpReader } from "#internal/wire/zmtp";
import { eventually } from "./brokers";
import { helloFrame } from "./raw-peer";

export const HANDSHAKE = Buffer.concat([GREETING, readyCommand("same-for-all")]);

export function framed(body: Buffer, flags = 0) {
  return frameStart(body.length, body, flags);
}

/** A command's frame. Each character of `text` is one byte. */
export function command(text: string) {
  return framed(Buffer.from(text, "latin1"), 4);
}

/** A connection to a test's own listener, on which the test writes ZMTP by hand. */
export function rawSocket(url: string) {
  const batches: IncomingBatch[] = [];
  const commands: string[] = [];
  const reader = new ZmtpReader({
    greeting() {},
    oversized() {},
    command: (name, data) => commands.push(`${name} ${data.toString("latin1")}`),
    frame: (body) => batches.push(new IncomingBatch(Buffer.from(body))),
  });
  const socket = openSocket(parseAddress(url));
  socket.on("error", () => {}).on("data", (chunk) => reader.push(chunk));
  onTestFinished(() => void socket.destroy());

  /** Resolves once the system has taken the bytes, or refused them. */
  const write = (...pieces: Buffer[]) =>
    new Promise((resolve) => socket.write(Buffer.concat(pieces), resolve));
  const until = <Found>(find: (batch: IncomingBatch) => Found) =>
    eventually(() => {
      const found = batches.map(find).find(Boolean);
      if (!found) throw new Error("No such batch has come.");
      return found;
    });
  return {
    socket,
    batches,
    commands,
    closed: new Promise((resolve) => socket.once("close", resolve)),
    write,
    until,
    async greet() {
      await write(HANDSHAKE, framed(helloFrame()));
      await until((batch) => batch.welcome());
    },
  };
}
