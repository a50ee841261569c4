// Churns clients, channels and groups against a broker in its own process, and fails unless the
// broker's memory and descriptors stay flat. Usage: node scripts/soak.mjs [minutes, default 10]
import { fork } from "node:child_process";
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { readdirSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { Broker, connect } from "headrace";

const MIB = 1024 * 1024;
const SAMPLES = 120;
const ROWS = 20;
const VISIT_EVERY_MS = 50;
const KILL_EVERY_MS = 4000;
/** How far the lowest value of the last quarter may lie above that of the second. */
const ALLOWED_GROWTH = { rss: 4 * MIB, memoryBytes: MIB, descriptors: 3 };

const start = (...args) => fork(fileURLToPath(import.meta.url), args);

async function hostBroker() {
  const broker = await Broker.start({ listen: "tcp://127.0.0.1:0", ttlMs: 2000 });
  process.on("message", async () => {
    const descriptors = readdirSync("/dev/fd").length;
    process.send({ ...(await broker.stats()), rss: process.memoryUsage.rss(), descriptors });
  });
  process.once("disconnect", () => broker.close());
  process.send(broker.endpoints[0]);
}

/** Uses names that are never used again, and leaves messages and memberships behind. */
async function work(client) {
  const [room, service, unread] = [randomUUID(), randomUUID(), randomUUID()];
  const inboxes = Array.from({ length: 5 }, () => client.newChannel());
  await Promise.all(inboxes.map((inbox) => client.groupAdd(room, inbox)));
  await client.groupAdd("lobby", inboxes[0]);
  await client.groupAdd(room, unread, { ttlMs: 1000 });
  await client.subscribe(inboxes[0], () => {});
  await client.subscribe(inboxes[1], { ack: true });
  await client.subscribe("jobs", () => {}, { ack: true });
  await client.subscribeGroup(`${room}*`, () => {});
  await client.respond(service, (body) => body);
  for (let index = 0; index < 20; index++) {
    const body = Buffer.alloc(Math.floor(Math.random() * 2000));
    client.post("jobs", body);
    client.post(unread, body);
    client.groupPost(index === 0 ? "lobby" : room, body);
  }
  await client.confirm();
  await client.request(service, room);
}

async function awaitDeath(url) {
  process.once("disconnect", () => process.exit());
  for (let count = 0; count < 10; count++) await work(await connect(url));
}

async function visit(url) {
  const client = await connect(url);
  await work(client);
  await client.close();
  await sleep(VISIT_EVERY_MS);
}

async function kill(url) {
  const victim = start("victim", url);
  const exited = once(victim, "exit");
  await sleep(KILL_EVERY_MS * (0.5 + Math.random()));
  victim.kill("SIGKILL");
  const [code, signal] = await exited;
  if (signal !== "SIGKILL") throw new Error(`A client ended by itself with ${signal ?? code}.`);
}

/** The figures swing as clients come and go, but a leak raises their floor. */
function lowest(samples, key) {
  return Math.min(...samples.map((sample) => sample[key]));
}

function judge(samples, idle, drained) {
  const quarter = SAMPLES / 4;
  const failures = [];
  for (const [key, allowed] of Object.entries(ALLOWED_GROWTH)) {
    const early = lowest(samples.slice(quarter, 2 * quarter), key);
    const late = lowest(samples.slice(-quarter), key);
    console.log(`${key}: at least ${early} in the second quarter, ${late} in the last`);
    if (late - early > allowed) failures.push(`${key} grew by ${late - early}`);
  }
  for (const key of ["clients", "channels", "groups", "queued", "descriptors"]) {
    if (drained[key] > idle[key]) failures.push(`${key} ended at ${drained[key]}`);
  }
  return failures;
}

async function soak(minutes) {
  if (!(minutes > 0)) throw new Error("Give the length of the soak as a number of minutes.");
  const broker = start("broker");
  const [url] = await once(broker, "message");
  broker.once("exit", (code, signal) => {
    if (code !== 0) throw new Error(`The broker ended with ${signal ?? code}.`);
  });
  const began = performance.now();
  const sample = async (print) => {
    broker.send("sample");
    const [stats] = await once(broker, "message");
    const { rss, memoryBytes, descriptors, clients, channels, accepted } = stats;
    const seconds = Math.round((performance.now() - began) / 1000);
    const row = { seconds, rss, memoryBytes, descriptors, clients, channels, accepted };
    if (print) console.log(JSON.stringify(row));
    return stats;
  };

  const idle = await sample(true);
  const samples = [];
  const repeat = async (step) => {
    let count = 0;
    for (; samples.length < SAMPLES; count++) await step(url);
    return count;
  };
  const [closed] = await Promise.all([
    repeat(visit),
    repeat(kill),
    repeat(async () => {
      await sleep((minutes * 60_000) / SAMPLES);
      samples.push(await sample((samples.length + 1) % (SAMPLES / ROWS) === 0));
    }),
  ]);
  // Past the grace period and the TTL.
  await sleep(6000);
  const drained = await sample(true);
  broker.disconnect();

  console.log(`${closed} clients closed, and ${drained.clientsLost} were killed`);
  const failures = judge(samples, idle, drained);
  console.log(failures.length > 0 ? `Not flat: ${failures.join("; ")}` : "Flat");
  if (failures.length > 0) process.exitCode = 1;
}

const [role = "10", url] = process.argv.slice(2);
if (role === "broker") await hostBroker();
else if (role === "victim") await awaitDeath(url);
else await soak(Number(role));
