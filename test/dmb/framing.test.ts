import { once } from "node:events";
import { connect, createServer } from "node:net";
import { expect, test } from "vitest";
import { SERVER_TERMS } from "#internal/dmb/wire/socket-terms";
import { MultipartConnection } from "#internal/transport/multipart-connection";
import { frameStart, GREETING, MORE, readyCommand } from "#internal/wire/zmtp";

const MIB = 1024 * 1024;
const COMMAND = 0x04;
const HANDSHAKE = [GREETING, readyCommand("id")];
const TOO_LARGE = "a message is over 4194304 bytes or 64 frames";

const message = (sizes) =>
  sizes.map((size, index) =>
    frameStart(size, Buffer.alloc(size), index < sizes.length - 1 ? MORE : 0),
  );

/** Writes the bytes to a server's connection, and gives all that happened until it closed. */
async function outcomeOf(chunks) {
  await using server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const client = connect(server.address().port, "127.0.0.1");
  const replies = [];
  client.on("data", (chunk) => replies.push(chunk)).on("error", () => {});
  const clientClosed = new Promise((resolve) => client.on("close", resolve));
  client.end(Buffer.concat(chunks));
  const [socket] = await once(server, "connection");
  const messages = [];
  const violation = await new Promise((closed) => {
    new MultipartConnection(
      socket,
      {
        message: (frames) => messages.push(frames.map((frame) => frame.length)),
        closed,
      },
      SERVER_TERMS,
    );
  });
  await clientClosed;
  return { messages, violation, replied: Buffer.concat(replies).toString("latin1") };
}

test.each([
  ["bytes", [3 * MIB, MIB], [3 * MIB, MIB + 1]],
  ["frames", Array(64).fill(0), Array(65).fill(0)],
])(
  "each message may reach the limit on %s, and one over it ends the connection",
  async (_, most, over) => {
    const outcome = await outcomeOf([...HANDSHAKE, ...[most, most, over, [1]].flatMap(message)]);
    expect(outcome).toMatchObject({ messages: [most, most], violation: TOO_LARGE });
  },
);

test.each([
  ["it does not speak ZMTP 3 without keys", Buffer.alloc(64)],
  ["a message came before the handshake", Buffer.concat([GREETING, ...message([1])])],
])("nothing more is read once %s", async (violation, start) => {
  const outcome = await outcomeOf([start, readyCommand("id"), ...message([1])]);
  expect(outcome).toMatchObject({ messages: [], violation });
});

test("a PING is answered with its context", async () => {
  const ping = Buffer.from("\x04PING\0\x09abc");
  const { replied } = await outcomeOf([...HANDSHAKE, frameStart(ping.length, ping, COMMAND)]);
  expect(replied).toContain("\x04\x08\x04PONGabc");
});
