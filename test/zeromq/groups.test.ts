import { expect, test } from "vitest";
import { frameStart, GREETING } from "#internal/wire/zmtp";
import { eventually } from "../support/brokers";
import { range } from "../support/messages";
import { bytes, nodePeer, rawPeer, startGateway } from "../support/zeromq";

test("a SUB gets what starts with one of its prefixes, once, until it cancels", async () => {
  const { client, join, reaches } = await startGateway("pub");
  const peer = await join(nodePeer("SUB"));
  for (const prefix of ["a", "ab", "z"]) peer.subscribe(prefix);
  await reaches({ received: 3 });
  for (const body of ["b", "", "abc", [bytes("z"), { n: 1 }]]) await client.groupSend("work", body);
  expect([await peer.receive(), await peer.receive()]).toEqual([["abc"], ["z", '{"n":1}']]);
  peer.socket.unsubscribe("a");
  await reaches({ received: 4 });
  for (const body of ["ax", "ab"]) await client.groupSend("work", body);
  expect(await peer.receive()).toEqual(["ab"]);
  await reaches({ sent: 3, dropped: 0 });
});

test("an XSUB subscribes with a message, and its other messages are counted as dropped", async () => {
  const { client, join, reaches } = await startGateway("pub");
  const peer = await join(nodePeer("XSUB"));
  await peer.send("\x01t");
  await peer.send("upstream");
  await reaches({ received: 2, dropped: 1 });
  await client.groupSend("work", "topic");
  expect(await peer.receive()).toEqual(["topic"]);
});

test("an XPUB sees the subscription to everything", async () => {
  const { client, join } = await startGateway("sub");
  await client.groupAdd("work", "inbox");
  const peer = await join(nodePeer("XPUB"));
  expect(await peer.receive()).toEqual(["\x01"]);
  await peer.send("news");
  expect((await client.receive("inbox")).body).toEqual(bytes("news"));
});

test("ZMTP 3.1's commands subscribe and cancel too", async () => {
  const { client, url, reaches } = await startGateway("pub");
  const peer = await rawPeer(url, "SUB", Buffer.from(GREETING).fill(1, 11, 12));
  for (const text of ["\x09SUBSCRIBEa", "\x09SUBSCRIBEb", "\x06CANCELa"]) {
    peer.write(frameStart(text.length, bytes(text), 4));
  }
  await reaches({ received: 3 });
  for (const body of ["apple", "berry"]) await client.groupSend("work", body);
  let heard = "";
  peer.on("data", (chunk) => (heard += chunk));
  await eventually(() => expect(heard).toContain("berry"));
  expect(heard).not.toContain("apple");
});

test("a SUB that stops reading misses messages, which are counted, and holds up no other", async () => {
  const { broker, client, url, join, reaches, warnings } = await startGateway("pub");
  const stalled = await rawPeer(url, "SUB");
  stalled.write(frameStart(1, bytes("\x01")));
  await reaches({ received: 1 });
  const reader = await join(nodePeer("SUB"));
  reader.subscribe("");
  await reaches({ received: 2 });
  for (const number of range(60)) {
    await client.groupSend("work", Buffer.alloc(2 ** 20, number));
    expect((await reader.socket.receive())[0][0]).toBe(number);
  }
  expect((await broker.stats()).zeromq.dropped).toBeGreaterThan(0);
  expect(warnings.join()).toMatch(/too far behind/);
  stalled.resetAndDestroy();
  await reaches({ connections: 1 });
  const { sent, dropped } = (await broker.stats()).zeromq;
  expect(sent + dropped).toBe(120);
});

test("a SUB with too many prefixes is cut off", async () => {
  const { url, reaches, warnings } = await startGateway("pub");
  const frames = range(10_001, 10_000).map((number) => frameStart(6, bytes(`\x01${number}`)));
  (await rawPeer(url, "SUB")).write(Buffer.concat(frames));
  await reaches({ refused: 1, connections: 0 });
  expect(warnings.join()).toMatch(/over 10000 subscriptions/);
});

test("what was sent to the group before a close is still published", async () => {
  const { broker, client, join, reaches } = await startGateway("pub");
  const peer = await join(nodePeer("SUB", { receiveHighWaterMark: 0 }));
  peer.subscribe("");
  await reaches({ received: 1 });
  for (const number of range(20_000)) client.groupPost("work", number);
  await client.confirm();
  await broker.close();
  const heard = [];
  while (heard.length < 20_000) heard.push(Number(await peer.receive()));
  expect(heard).toEqual(range(20_000));
});
