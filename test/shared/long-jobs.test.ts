import { appendFileSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { Broker, generateKeyPair } from "headrace";
import { expect, test, type TestContext } from "vitest";
import { eventually } from "../support/brokers";
import { fixturePath } from "../support/faults";
import { IS_WINDOWS } from "../support/platform";
import { privatePm2 } from "../support/pm2";
import { freePorts } from "../support/ports";

const JOB_MS = Number(process.env.HEADRACE_JOB_MS ?? 300);
const CLOSE_MS = JOB_MS + 20_000;
const TRANSPORTS = ["tcp", "ipc", "tcp with keys"] as const;

interface Entry {
  event: "host" | "sent" | "start" | "end" | "error" | "kill";
  /** A job's key, or an error's message. */
  text: string;
  pid: number;
}

async function optionsFor(transport: (typeof TRANSPORTS)[number], folder: string) {
  if (transport === "ipc") return { broker: { listen: `ipc://${folder}/broker.sock` } };
  const listen = `tcp://127.0.0.1:${(await freePorts(1))[0]}`;
  if (transport === "tcp") return { broker: { listen } };
  const [server, keys] = [generateKeyPair(), generateKeyPair()];
  return {
    broker: { listen, security: { secretKey: server.secretKey, clients: [keys.publicKey] } },
    client: { security: { ...keys, serverKey: server.publicKey } },
  };
}

/** Each job's runs, in order, with the number of takeovers that each one outlasted. */
function runsByJob(entries: Entry[]) {
  const jobs = new Map<string, { pid: number; hostsBefore: number; outlasted?: number }[]>();
  let hosts = 0;
  for (const { event, text, pid } of entries) {
    if (event === "host") hosts++;
    if (event === "start") jobs.set(text, [...(jobs.get(text) ?? []), { pid, hostsBefore: hosts }]);
    const run = event === "end" && jobs.get(text)!.findLast((run) => run.pid === pid);
    if (run) run.outlasted = hosts - run.hostsBefore;
  }
  return jobs;
}

function figuresOf(entries: Entry[]) {
  const jobs = runsByJob(entries);
  const runs = [...jobs.values()].flat();
  return {
    jobs: jobs.size,
    starts: runs.length,
    repeats: runs.length - jobs.size,
    unfinished: runs.filter(({ outlasted }) => outlasted === undefined).length,
    takeovers: entries.filter(({ event }) => event === "host").length - 1,
    outlastedOne: runs.filter(({ outlasted = 0 }) => outlasted >= 1).length,
    outlastedTwo: runs.filter(({ outlasted = 0 }) => outlasted >= 2).length,
  };
}

async function startWorkers(transport: (typeof TRANSPORTS)[number], context: TestContext) {
  const folder = mkdtempSync(join(tmpdir(), "headrace-"));
  const logPath = `${folder}/events.log`;
  const options = await optionsFor(transport, folder);
  const SETTINGS = JSON.stringify({ folder, jobMs: JOB_MS, closeMs: CLOSE_MS, ...options });
  const pm2 = privatePm2(folder, { ...process.env, SETTINGS });
  context.onTestFinished(
    async () => {
      rmSync(`${folder}/hold`, { force: true });
      await pm2.kill();
      rmSync(folder, { recursive: true });
    },
    2 * CLOSE_MS + 30_000,
  );
  await pm2.start(fixturePath("long-job-worker"), 4, CLOSE_MS + 5000);

  const entries = () =>
    readFileSync(logPath, "utf8")
      .split("\n")
      .slice(0, -1)
      .map((line) => JSON.parse(line) as Entry);
  const all = (wanted: Entry["event"]) => entries().filter(({ event }) => event === wanted);
  const grows = (event: Entry["event"], by: number) => {
    const wanted = all(event).length + by;
    return eventually(() => expect(all(event).length).toBeGreaterThanOrEqual(wanted));
  };
  async function killHost() {
    const pid = await eventually(() => {
      const { pid } = all("host").at(-1)!;
      // It throws while the last host in the log is one that has ended.
      process.kill(pid, 0);
      return pid;
    });
    const tookOver = grows("host", 1);
    appendFileSync(logPath, `${JSON.stringify({ event: "kill", pid })}\n`);
    process.kill(pid, "SIGKILL");
    await tookOver;
    return pid;
  }
  return { folder, pm2, entries, all, grows, killHost };
}

// On Windows, only one PM2 can run at a time.
test.skipIf(IS_WINDOWS).concurrent.for(TRANSPORTS)(
  "under PM2 on %s, a job starts again only if its own process was killed",
  { timeout: 90_000 * Number(process.env.SLOWDOWN ?? 1) + 10 * JOB_MS },
  async (transport, context) => {
    const { folder, pm2, entries, all, grows, killHost } = await startWorkers(transport, context);
    await grows("start", 20);

    for (let round = 0; round < 3; round++) await Promise.all([grows("start", 1), pm2.reload()]);
    const afterReloads = figuresOf(entries());
    expect(afterReloads.repeats).toBe(0);
    expect(afterReloads.takeovers).toBeGreaterThanOrEqual(3);

    await pm2.replaced(await killHost());
    // However short the jobs are, these ones outlast two brokers.
    writeFileSync(`${folder}/hold`, "");
    await grows("start", 20);
    const killedInARow = [await killHost(), await killHost()];
    rmSync(`${folder}/hold`);
    await pm2.replaced(...killedInARow);
    await grows("start", 20);

    writeFileSync(`${folder}/quiet`, "");
    const keysOf = (event: Entry["event"]) => all(event).map(({ text }) => text);
    await eventually(() => {
      const ended = new Set(keysOf("end"));
      expect(keysOf("sent").filter((key) => !ended.has(key)).length).toBe(0);
    }, JOB_MS + 30_000);
    await pm2.stop();

    const atEnd = figuresOf(entries());
    if (process.env.HEADRACE_JOB_MS)
      console.log(JSON.stringify({ transport, afterReloads, atEnd }));
    const killed = all("kill").map(({ pid }) => pid);
    const wronglyRepeated = [...runsByJob(entries())].filter(([, runs]) =>
      runs.slice(0, -1).some(({ pid }) => !killed.includes(pid)),
    );
    expect(wronglyRepeated).toEqual([]);
    expect(keysOf("error")).toEqual([]);
    expect(atEnd.outlastedTwo).toBeGreaterThan(0);

    await using broker = await Broker.start({ dataDir: `${folder}/data` });
    await using client = await broker.connect();
    expect((await client.peek("work.failed")).messages).toEqual([]);
    // What is left must not be a job whose acknowledgement was lost.
    const left = (await client.peek("work")).messages.map(({ key }) => key);
    const ended = all("end").filter(({ pid }) => !killed.includes(pid));
    expect(ended.filter(({ text }) => left.includes(text))).toEqual([]);
  },
);
