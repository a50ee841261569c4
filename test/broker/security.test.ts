import { randomBytes } from "node:crypto";
import { Broker, type ClientKey, connect, generateKeyPair } from "headrace";
import { expect, test } from "vitest";
import { OpKind } from "#internal/wire/schema";
import { closing, eventually, startBroker } from "../support/brokers";
import { fixturePath, recordEvents } from "../support/faults";
import { collect, statsReach } from "../support/messages";
import { runNode } from "../support/processes";
import { startProxy } from "../support/proxy";
import { helloFrame, opFrame, rawPeer } from "../support/raw-peer";

const server = generateKeyPair();
const [alice, bob, stranger] = [1, 2, 3].map(() => ({
  serverKey: server.publicKey,
  ...generateKeyPair(),
}));
const UNAUTHORIZED = { code: "UNAUTHORIZED" };
/** Longer than any test may take, so only a prompt refusal passes. */
const timeoutMs = 600_000;

async function startSecured(limitsOfBob: Partial<ClientKey> = {}, options = {}) {
  const clients = [alice.publicKey, { publicKey: bob.publicKey, ...limitsOfBob }];
  const started = await startBroker("tcp", {
    ...options,
    security: { secretKey: server.secretKey, clients },
  });
  return { ...started, as: (security) => started.client({ security } as object) };
}

test.each([
  ["no keys", undefined, "failedHandshakes"],
  ["a key that is not listed", stranger, "unauthorized"],
  ["the wrong server key", { ...alice, serverKey: stranger.publicKey }, "failedHandshakes"],
  ["a listed public key only", { ...alice, secretKey: stranger.secretKey }, "failedHandshakes"],
])("a client with %s is UNAUTHORIZED promptly, and counted", async (_, security, counter) => {
  const { broker, url, as } = await startSecured();
  for (let attempt = 0; attempt < 10; attempt++) {
    await expect(connect(url, { security, timeoutMs })).rejects.toMatchObject(UNAUTHORIZED);
  }
  await eventually(async () => expect((await broker.stats())[counter]).toBeGreaterThan(0));
  expect(await (await as(alice)).stats()).toMatchObject({ clients: 1 });
});

test("a client with keys does not fall back to a broker without security", async () => {
  const { broker, url } = await startBroker();
  for (let attempt = 0; attempt < 10; attempt++) {
    await expect(connect(url, { security: alice, timeoutMs })).rejects.toMatchObject(UNAUTHORIZED);
  }
  expect(await broker.stats()).toMatchObject({ clients: 0 });
});

test("an empty allow-list admits nobody", async () => {
  const security = { secretKey: server.secretKey, clients: [] };
  const { url } = await startBroker("tcp", { security });
  await expect(connect(url, { security: alice, timeoutMs })).rejects.toMatchObject(UNAUTHORIZED);
});

test("a link with keys resumes after a cut", async () => {
  const proxy = await startProxy((await startSecured()).url);
  const client = closing(await connect(proxy.url, { security: alice }));
  const bodies = await collect(client, "jobs");
  proxy.cut();
  await client.send("jobs", 1);
  await eventually(() => expect(bodies).toEqual([1]));
});

test("keys work in a worker thread too, which ends once its client has closed", async () => {
  const { url } = await startSecured();
  const refused = { ...alice, serverKey: stranger.publicKey };
  const plan = JSON.stringify({ url, refused, admitted: alice });
  const outcome = await runNode([fixturePath("worker-client"), plan]).exited;
  expect(outcome).toMatchObject({ code: 0, stdout: "UNAUTHORIZED\ncarried\n", stderr: "" });
});

test("a key that a restarted broker no longer lists is a warning", async () => {
  const { broker, url, as } = await startSecured();
  const events = recordEvents(await as(alice));
  await broker.close();
  const security = { secretKey: server.secretKey, clients: [bob.publicKey] };
  const restarted = await startBroker("tcp", { listen: url, security });
  await eventually(() => expect(events).toContain("warning UNAUTHORIZED"));
  expect(await restarted.broker.stats()).toMatchObject({ clients: 0 });
});

test("a key reaches only the names that its patterns give, by any route", async () => {
  const { as } = await startSecured({ send: ["out.*"], subscribe: ["in.*", "exact"] });
  const [free, limited] = [await as(alice), await as(bob)];
  await free.send("secret", 1);
  await free.respond("secret.service", () => 1);
  const inbox = limited.newChannel();
  const forbidden = [
    () => limited.send("in.a", 1),
    () => limited.send("out", 1),
    () => (limited.post("secret", 1), limited.confirm()),
    () => limited.groupSend("secret", 1),
    () => limited.request("secret.service", 1),
    () => limited.send(free.newChannel(), 1),
    () => limited.subscribe("out.a"),
    () => limited.subscribe("exactly"),
    () => limited.receive("secret"),
    () => limited.respond("secret.service", () => 2),
    () => limited.subscribeGroup("*"),
    () => limited.subscribeGroup("in*"),
    () => limited.subscribeGroup("exact*"),
    () => limited.groupAdd("secret", inbox),
    () => limited.groupAdd("in.room", "secret"),
    () => limited.groupDiscard("secret", inbox),
    () => limited.groupMembers("secret"),
  ];
  for (const act of forbidden) await expect(act(), `${act}`).rejects.toMatchObject(UNAUTHORIZED);
  expect(await free.stats()).toMatchObject({ accepted: 1, unauthorized: forbidden.length });
  expect((await limited.listChannels()).channels).toEqual([]);

  await limited.send("out.a", 1);
  await limited.subscribe("exact");
  await limited.subscribeGroup("in.prices.*");
  await limited.groupAdd("in.room", inbox);
  await free.groupSend("in.room", "allowed");
  expect((await limited.receive(inbox)).body).toBe("allowed");
});

test("a key cannot reach a dead-letter channel by naming its own channel after a rule", async () => {
  const channels = [{ match: "jobs.*", deadLetter: "failed" }];
  const { as } = await startSecured({ send: [], subscribe: ["jobs.mail"] }, { channels });
  const client = await as(bob);
  const own = client.newChannel("jobs");
  await expect(client.subscribe(own, { ack: true })).rejects.toMatchObject(UNAUTHORIZED);
  await client.subscribe(own);
  await client.subscribe("jobs.mail", { ack: true });
});

test("only an admin key may purge, pause and resume", async () => {
  const { as } = await startSecured({ admin: true });
  const [plain, admin] = [await as(alice), await as(bob)];
  await Promise.all([plain.send("a", 1), plain.send("b", 1)]);
  await expect(plain.purge("a")).rejects.toMatchObject(UNAUTHORIZED);
  await expect(plain.purgeAll()).rejects.toMatchObject(UNAUTHORIZED);
  const isPaused = async () => (await admin.listChannels({ match: "a" })).channels[0].paused;
  await expect(plain.pause("a")).rejects.toMatchObject(UNAUTHORIZED);
  expect(await isPaused()).toBe(false);
  await admin.pause("a");
  await expect(plain.resume("a")).rejects.toMatchObject(UNAUTHORIZED);
  expect(await isPaused()).toBe(true);
  await admin.resume("a");
  expect(await isPaused()).toBe(false);
  expect([await admin.purge("a"), await admin.purgeAll()]).toEqual([1, 1]);
});

test.each(["tcp://0.0.0.0:0", "tcp://*:0", "tcp://[::]:0", "tcp://0:0"])(
  "a listener on %s is refused without security",
  async (url) => {
    await expect(Broker.start({ listen: ["tcp://127.0.0.1:0", url] })).rejects.toMatchObject({
      code: "INVALID_OPTION",
      message: expect.stringContaining("insecure: true"),
    });
  },
);

test("nobody reads another client's process channel, even an idle one", async () => {
  const { client } = await startBroker();
  const [owner, other] = [await client(), await client()];
  const inbox = owner.newChannel();
  await other.send(inbox, "private");
  const refused = { code: "SUBSCRIPTION_REFUSED" };
  await expect(other.subscribe(inbox)).rejects.toMatchObject(refused);
  await expect(other.receive(inbox)).rejects.toMatchObject(refused);
  await expect(other.respond(inbox, () => 1)).rejects.toMatchObject(refused);
  expect((await owner.receive(inbox)).body).toBe("private");
});

test("a link is not taken over by its number, nor by its token with another key", async () => {
  const { broker, url } = await startSecured();
  const token = randomBytes(32);
  const owner = rawPeer(url, alice);
  const link = await owner.greet({ token });
  expect(await rawPeer(url, alice).greet({ link, attempt: 2 })).not.toBe(link);

  const thief = rawPeer(url, bob);
  await thief.send(helloFrame({ token, link, attempt: 2 }));
  expect(await thief.goodbye()).toMatchObject(UNAUTHORIZED);

  await owner.send(opFrame(1, { kind: OpKind.Send, name: "jobs" }, [Buffer.alloc(1)]));
  await statsReach(broker, { accepted: 1, resumed: 0, unauthorized: 1 });
});

test("peek needs read permission, and redrive write permission on every target too", async () => {
  const channels = [{ match: "mail.*", deadLetter: "failed" }];
  const { as } = await startSecured({ subscribe: ["failed"], send: ["mail.a"] }, { channels });
  const [admin, limited] = [await as(alice), await as(bob)];
  for (const channel of ["mail.a", "mail.b"]) {
    await admin.subscribe(channel, ({ nack }) => nack({ final: true }), { ack: true });
    await admin.send(channel, channel);
  }
  await statsReach(admin, { deadLettered: 2 });
  for (const denied of [
    limited.peek("mail.a"),
    limited.redrive("mail.b", { to: "mail.a" }),
    limited.redrive("failed"),
    limited.redrive("failed", { to: "mail.b" }),
    limited.send("mail.b", 0, { key: "k" }),
  ].map((call) => call.catch((error) => error))) {
    expect(await denied).toMatchObject(UNAUTHORIZED);
  }
  expect((await limited.peek("failed")).messages).toHaveLength(2);
  expect(await limited.redrive("failed", { to: "mail.a" })).toBe(2);
});
