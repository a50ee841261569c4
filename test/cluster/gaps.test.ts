import { connect } from "headrace";
import { expect, test } from "vitest";
import { encodeParcel, parcel } from "#internal/cluster/ops/parcel";
import { closing, eventually, startBroker } from "../support/brokers";
import { collect, expectError, range, statsReach } from "../support/messages";
import { startBrokers, startNats, startTwo, watchNats } from "../support/nats";
import { serve } from "../support/processes";
import { startProxy } from "../support/proxy";

/** Two brokers, of which the second can be cut off from NATS. */
async function startCuttable() {
  const nats = await startNats();
  const proxy = await startProxy(nats.url);
  const urls = [nats.url, proxy.url.replace("tcp:", "nats:")];
  const brokers = await startBrokers(urls, { channels: ["jobs"] });
  for (const { broker } of brokers) broker.on("warning", () => {});
  const [a, b] = await Promise.all(brokers.map(({ client }) => client({ timeoutMs: 30_000 })));
  const inbox = b.newChannel();
  const bodies = await collect(b, inbox);
  const cutOff = async () => {
    proxy.sever();
    await statsReach(brokers[1].broker, { cluster: { connected: false } });
    // NATS may take a moment longer to notice.
    await eventually(() => expectError(a.purge(inbox), "UNREACHABLE"));
  };
  const mend = async () => {
    proxy.mend();
    await eventually(() => a.purge(b.newChannel()));
  };
  return { nats, brokers, a, b, inbox, bodies, cutOff, mend };
}

test("what needs a broker that is cut off is refused, and what it misses is counted once", async () => {
  const { brokers, a, b, inbox, bodies, cutOff, mend } = await startCuttable();
  await b.groupAdd("room", inbox);
  await b.groupAdd("orders", "jobs");
  await b.respond("ping", () => "pong");
  await cutOff();
  await expectError(a.send(inbox, "refused"), "UNREACHABLE");
  await expectError(a.groupAdd("hall", inbox), "UNREACHABLE");
  await expectError(a.groupDiscard("room", inbox), "UNREACHABLE");
  await expectError(a.request("ping", null), "UNREACHABLE");
  await expectError(a.groupAdd("orders", "jobs"), "UNREACHABLE");
  await expectError(a.groupDiscard("orders", "jobs"), "UNREACHABLE");
  for (const index of range(7)) await a.groupSend("room", index);
  await b.groupAdd("made meanwhile", inbox);

  await mend();
  await a.groupSend("room", "back");
  await a.groupSend("made meanwhile", "new");
  await eventually(() => expect(bodies).toEqual(["back", "new"]));
  const stats = await Promise.all(brokers.map(({ broker }) => broker.stats()));
  expect(stats[0].uncrossed + stats[1].uncrossed).toBe(7);
  expect(stats[0]).toMatchObject({ queued: 0, memberships: 0 });
});

test("a broker that never met the owner's keeps its messages, and sends them on", async () => {
  const { nats, inbox, bodies, cutOff, mend } = await startCuttable();
  await cutOff();
  const late = await startBroker("tcp", { cluster: { servers: nats.url } });
  const c = await late.client();
  await c.send(inbox, "kept");
  await c.groupAdd("room", inbox);
  await mend();
  await eventually(() => expect(bodies).toEqual(["kept"]));
  await c.groupSend("room", "member");
  await eventually(() => expect(bodies).toEqual(["kept", "member"]));
  await statsReach(c, { queued: 0, memberships: 0, uncrossed: 0 });
});

test("a member that was kept misses no group message while it is sent on", async () => {
  const { nats, brokers, b, inbox, bodies, cutOff, mend } = await startCuttable();
  await cutOff();
  const late = await startBroker("tcp", { cluster: { servers: nats.url } });
  const c = await late.client();
  await c.groupAdd("room", inbox);
  const mended = mend();
  let sent = 0;
  while (bodies.length === 0) await c.groupSend("room", sent++);
  await mended;
  await eventually(() => expect(bodies.length).toBe(sent));
  expect(bodies).toEqual(range(sent));

  // Once the member has left, nothing is copied for it, so a break loses nothing.
  await b.groupDiscard("room", inbox);
  await c.purge(inbox);
  await cutOff();
  await c.groupSend("room", "unheard");
  await mend();
  await eventually(() => c.purge(inbox));
  const stats = await Promise.all([late.broker.stats(), brokers[1].broker.stats()]);
  expect(stats).toMatchObject([{ uncrossed: 0 }, { uncrossed: 0 }]);
});

test("a client whose broker restarts gets what others accepted for it meanwhile", async () => {
  const { nats, brokers, a } = await startTwo();
  const far = closing(await connect(brokers[1].url, { timeoutMs: 30_000 }));
  const inbox = far.newChannel();
  const bodies = await collect(far, inbox);
  await far.groupAdd("old", inbox);
  await brokers[1].broker.close();
  await statsReach(brokers[0].broker, { cluster: { brokers: 0 } });
  await a.groupDiscard("old", inbox);
  await a.groupAdd("new", inbox);
  await a.send(inbox, "meanwhile");

  await startBroker("tcp", { listen: brokers[1].url, cluster: { servers: nats.url } });
  await eventually(() => expect(bodies).toEqual(["meanwhile"]));
  await far.stats();
  expect(await a.groupMembers("old")).toEqual([]);
  expect(await a.groupMembers("new")).toEqual([inbox]);
});

test("a broker's first send reaches the members of those that were there before it", async () => {
  const { nats, b } = await startTwo();
  const inbox = b.newChannel();
  const bodies = await collect(b, inbox);
  await b.groupAdd("room", inbox);
  for (const index of range(5)) {
    const { broker } = await startBroker("tcp", { cluster: { servers: nats.url } });
    await (await broker.connect()).groupSend("room", index);
    await broker.close();
  }
  await eventually(() => expect(bodies).toEqual(range(5)));
});

test("a request goes to another responder as soon as one's broker is killed", async () => {
  const { nats, a, b, brokers } = await startTwo();
  for (const { broker } of brokers) broker.on("warning", () => {});
  const doomed = await serve(undefined, ["--cluster-servers", nats.url]);
  await closing(await connect(doomed.url)).respond("who", () => "doomed");
  await b.respond("who", () => "b");
  const askTwice = () => Promise.all(range(2).map(() => a.request("who", null)));
  expect((await askTwice()).sort()).toEqual(["b", "doomed"]);
  doomed.child.kill("SIGKILL");
  await doomed.exited;
  await a.groupMembers("a round trip, by which NATS has seen the connection end");
  expect(await askTwice()).toEqual(["b", "b"]);
});

test("a frozen broker is sent a bounded amount, and the rest is counted", async () => {
  const nats = await startNats();
  const proxy = await startProxy(nats.url);
  const [{ broker, client }] = await startBrokers([proxy.url.replace("tcp:", "nats:")]);
  broker.on("warning", () => {});
  const frozen = await serve(undefined, ["--cluster-servers", nats.url]);
  await closing(await connect(frozen.url)).subscribeGroup("room", () => {});
  await frozen.freeze();
  const a = await client();
  for (let sent = 0; sent < 100; sent++) await a.groupSend("room", Buffer.alloc(500_000));
  await statsReach(broker, { uncrossed: 100, cluster: { disconnects: 0 } });
  expect(proxy.sentBytes()).toBeLessThan(10e6);
  frozen.child.kill("SIGKILL");
});

test("a send that follows an unawaited purgeAll survives it, here and on another broker", async () => {
  const { a, b } = await startTwo();
  for (const channel of ["local", b.newChannel()]) {
    const [purged] = await Promise.all(
      [a.send(channel, 1), a.purgeAll(), a.send(channel, 2)].slice(1),
    );
    expect([purged, await a.purge(channel)]).toEqual([1, 1]);
  }
});

test("a request that nobody responds to is refused at once beside a wildcard subscriber", async () => {
  const { nats, a } = await startTwo();
  const watcher = await watchNats(nats.url);
  watcher.subscribe(">");
  await watcher.flush();
  await expectError(a.request("nobody", null), "NO_RESPONDER");
});

/** Speaks as a broker of the first version of the protocol does, and answers those that join. */
async function startFirstVersion(url: string) {
  const old = await watchNats(url);
  const header = Buffer.from(`0103${"ab".repeat(8)}010000000000`, "hex");
  const message = (op) => Buffer.concat([header, encodeParcel(op)]);
  const sayPresent = () => old.publish("headrace.roster", message(parcel(134, { name: "ab" })));
  old.subscribe("headrace.roster", {
    callback: (_, { data }) => data[1] === 7 && data[0] === 1 && sayPresent(),
  });
  sayPresent();
  await old.flush();
  return { old, message };
}

test("a broker refuses to start among brokers of the first version of the protocol", async () => {
  const nats = await startNats();
  await startFirstVersion(nats.url);
  await expectError(startBrokers([nats.url]), "PROTOCOL_MISMATCH", "Stop the older brokers");
});

test("a broker of the first version that joins later is reported, and sends are refused both ways", async () => {
  const { nats, brokers, a } = await startTwo();
  for (const { broker } of brokers) broker.on("warning", () => {});
  const { old, message } = await startFirstVersion(nats.url);
  await eventually(async () =>
    expect((await brokers[0].broker.health()).reasons.join()).toMatch("versions 1 and 2"),
  );
  await a.groupMembers("a round trip, by which NATS has the new subscription");
  const send = parcel(1, { name: a.newChannel(), lengths: [1], bodies: Buffer.of(1) });
  const { data } = await old.request(`headrace.client.${a.id}`, message(send), { timeout: 30_000 });
  expect(Buffer.from(data).toString()).toMatch("versions 1 and 2");
  await expectError(a.send(`specific.${"cd".repeat(12)}!1`, 1), "PROTOCOL_MISMATCH");
});
