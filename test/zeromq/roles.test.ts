import { describe, expect, test } from "vitest";
import { eventually } from "../support/brokers";
import { socketPath } from "../support/faults";
import { receiveBodies, sendAll, statsReach } from "../support/messages";
import { freePorts } from "../support/ports";
import { ANY_PORT, bytes, nodePeer, pythonPeer, startGateway } from "../support/zeromq";

const LONG = "\0\xff".repeat(100_000);
const MESSAGES = [["one"], [""], ["a", "", "\xfe"], ["b", ""], [LONG], [LONG, "tail"]];
const BODIES = MESSAGES.map((frames) => (frames.length > 1 ? frames.map(bytes) : bytes(frames[0])));
/** As MESSAGES, but one frame stands alone. Comparing long Buffers is slow. */
const shapeOf = (body) => (Array.isArray(body) ? body.map(shapeOf) : body.latin1Slice());
const SHAPES = BODIES.map(shapeOf);

describe.each([
  ["zeromq.js", "binds", "tcp", nodePeer],
  ["zeromq.js", "connects", "ipc", nodePeer],
  ["pyzmq", "binds", "ipc", pythonPeer],
  ["pyzmq", "connects", "tcp", pythonPeer],
])("with %s, a socket that %s over %s", (_library, side, scheme, makePeer) => {
  async function start(socket, type) {
    const peer = makePeer(type);
    const ipc = scheme === "ipc" && `ipc://${socketPath()}`;
    if (side === "binds") {
      const gateway = await startGateway(socket, { bind: ipc || ANY_PORT });
      return { ...gateway, peer: await gateway.join(peer) };
    }
    const url = ipc || `tcp://127.0.0.1:${(await freePorts(1))[0]}`;
    // The broker is up first.
    const gateway = await startGateway(socket, { connect: url });
    await peer.bind(url);
    await gateway.reaches({ connections: 1 });
    return { ...gateway, peer };
  }

  test("pull queues what a PUSH sends", async () => {
    const { peer, client, reaches } = await start("pull", "PUSH");
    for (const frames of MESSAGES) await peer.send(...frames);
    expect((await receiveBodies(client, "work", BODIES.length)).map(shapeOf)).toEqual(SHAPES);
    await reaches({ received: BODIES.length, dropped: 0, refused: 0 });
  });

  test("push gives a channel to a PULL", async () => {
    const { peer, client, reaches } = await start("push", "PULL");
    await sendAll(client, "work", BODIES);
    for (const frames of MESSAGES) expect(await peer.receive()).toEqual(frames);
    await reaches({ sent: BODIES.length, dropped: 0 });
  });

  test("sub gives what a PUB sends to a group", async () => {
    const { peer, client } = await start("sub", "PUB");
    const heard = [];
    await client.subscribeGroup("work", ({ body }) => void heard.push(shapeOf(body)));
    // A PUB drops all until the subscription has reached it.
    await eventually(async () => {
      await peer.send("probe");
      expect(heard).not.toEqual([]);
    });
    for (const frames of MESSAGES) await peer.send(...frames);
    await eventually(() => expect(heard.filter((body) => body !== "probe")).toEqual(SHAPES));
  });

  test("pub gives a group to a SUB", async () => {
    const { peer, client, reaches } = await start("pub", "SUB");
    await peer.subscribe("");
    const first = peer.receive();
    await reaches({ received: 1 });
    for (const body of BODIES) await client.groupSend("work", body);
    expect(await first).toEqual(MESSAGES[0]);
    for (const frames of MESSAGES.slice(1)) expect(await peer.receive()).toEqual(frames);
  });

  test("router takes a REQ's calls to a responder", async () => {
    const { peer, client } = await start("router", "REQ");
    const asked = [];
    await client.respond("work", (body) => (asked.push(shapeOf(body)), body));
    for (const frames of MESSAGES) {
      await peer.send(...frames);
      expect(await peer.receive()).toEqual(frames);
    }
    expect(asked).toEqual(SHAPES);
  });

  test("dealer lets a REP serve requests", async () => {
    const { peer, client, broker } = await start("dealer", "REP");
    await statsReach(broker, { subscriptions: 1 });
    const replies = Promise.all(BODIES.map((body) => client.request("work", body)));
    for (const frames of MESSAGES) {
      expect(await peer.receive()).toEqual(frames);
      await peer.send(...frames);
    }
    expect((await replies).map(shapeOf)).toEqual(SHAPES);
  });
});
