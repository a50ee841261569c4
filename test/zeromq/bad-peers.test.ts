import { expect, test } from "vitest";
import { curveKeyPair } from "zeromq";
import { frameStart, MORE } from "#internal/wire/zmtp";
import { eventually } from "../support/brokers";
import { bytes, nodePeer, pythonPeer, rawPeer, startGateway } from "../support/zeromq";

const keys = curveKeyPair();
const CURVE = {
  curveServerKey: keys.publicKey,
  curvePublicKey: keys.publicKey,
  curveSecretKey: keys.secretKey,
};

async function expectToServe({ client, url }) {
  const peer = nodePeer("PUSH");
  peer.connect(url);
  await peer.send("good");
  expect((await client.receive("work")).body).toEqual(bytes("good"));
}

test.each([
  ["a zeromq.js PUB", () => nodePeer("PUB"), /type/],
  ["a pyzmq REQ", () => pythonPeer("REQ"), /type/],
  ["PLAIN", () => pythonPeer("PUSH", { plain_username: "a", plain_password: "b" }), /keys/],
  ["CURVE", () => nodePeer("PUSH", CURVE), /keys/],
])("a pull socket refuses %s, and says why", async (_, makePeer, reason) => {
  const gateway = await startGateway("pull");
  await makePeer().connect(gateway.url);
  await eventually(() => expect(gateway.warnings[0]).toMatch(/^zeromq.refused: /));
  expect(gateway.warnings[0]).toMatch(reason);
  await gateway.reaches({ connections: 0 });
  await expectToServe(gateway);
});

test("a message just over maxMessageBytes is dropped, and a larger one cuts its peer off", async () => {
  const gateway = await startGateway("pull", {}, { maxMessageBytes: 2000 });
  const peer = await gateway.join(pythonPeer("PUSH"));
  for (const size of [2001, 2000]) await peer.send("x".repeat(size));
  expect((await gateway.client.receive("work")).body).toHaveLength(2000);
  await gateway.reaches({ dropped: 1, refused: 0 });
  await peer.send("x".repeat(5000));
  await gateway.reaches({ dropped: 2, refused: 1 });
  await expectToServe(gateway);
});

test.each([
  ["empty frames", Buffer.concat(Array(2000).fill(frameStart(0, undefined, MORE)))],
  ["large frames", Buffer.concat(Array(5).fill(frameStart(2 ** 20, Buffer.alloc(2 ** 20), MORE)))],
  ["one frame", Buffer.from("02ffffffffffffffff", "hex")],
])("an endless message of %s cuts its peer off", async (_, start) => {
  const gateway = await startGateway("pull");
  (await rawPeer(gateway.url, "PUSH")).write(start);
  await gateway.reaches({ refused: 1, dropped: 1, connections: 0 });
  expect(gateway.warnings.join()).toMatch(/a message is over \d+ bytes or 1024 frames/);
  await expectToServe(gateway);
});

test("half a message from a peer that dies is counted, and not queued", async () => {
  const gateway = await startGateway("pull");
  (await rawPeer(gateway.url, "PUSH")).resume().end(frameStart(4, bytes("half"), MORE));
  await gateway.reaches({ dropped: 1, connections: 0 });
  await expectToServe(gateway);
});

test("a peer past maxClients is refused until another leaves", async () => {
  const gateway = await startGateway("pull", {}, { maxClients: 4 });
  const peers = [];
  while (peers.length < 4) peers.push(await gateway.join(nodePeer("PUSH")));
  const served = expectToServe(gateway);
  await eventually(() => expect(gateway.warnings.join()).toMatch(/maxClients is 4/));
  peers[0].socket.close();
  await served;
});
