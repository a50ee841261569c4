import { readdirSync } from "node:fs";
import { dirname } from "node:path";
import { expect, test } from "vitest";
import { scratchFile } from "../support/cli";
import { run, runNode } from "../support/processes";

// Named, so that those in build/peers are not used.
const NO_PEERS = { PATH: "/nonexistent", REDIS_BIN: "redis-server", NATS_BIN: "nats-server" };

test("the benchmark counts messages through three processes, and names a missing peer", async () => {
  const built = await run("bash", ["scripts/bench.sh", "--help"]).exited;
  expect(built.stdout).toContain("post/64");

  const args = ["build/bench/main.js", "--quick", "--json", "--transport", "tcp", "post/64"];
  const { code, stdout } = await runNode(args, { env: NO_PEERS }).exited;
  expect(code).toBe(0);
  const [headrace, redis, nats, relay, libzmq] = JSON.parse(stdout).results[0].rows;
  expect(headrace.figures.value).toBeGreaterThan(0);
  expect(relay.figures.value).toBeGreaterThan(0);
  expect(libzmq).toMatchObject({ name: "Headrace over libzmq", role: "reference" });
  expect(libzmq.figures.value).toBeGreaterThan(0);
  expect(redis.skipped).toBe("redis-server is not installed");
  expect(nats.skipped).toBe("nats-server is not installed");
  expect(headrace.transport).toBe("TCP");
  if (process.platform === "linux") expect(headrace.stolenPercent).toBeGreaterThanOrEqual(0);
  else expect(headrace).not.toHaveProperty("stolenPercent");
  expect(headrace.verdicts).toEqual([]);
});

test.runIf(process.platform === "linux")(
  "the disk rows share a backlog, judge each target, and leave no files",
  async () => {
    await run("bash", ["scripts/bench.sh", "--help"]).exited;
    const folder = dirname(scratchFile("unused"));
    const args = ["build/bench/main.js", "--quick", "--json", "disk"];
    const env = { PATH: process.env.PATH, TMPDIR: folder };
    const { code, stdout, stderr } = await runNode(args, { env }).exited;
    expect(code, stderr).toBe(0);
    const { results } = JSON.parse(stdout);
    const subjects = results.flatMap(({ rows }) => rows.filter(({ role }) => role === "subject"));
    expect(subjects).toHaveLength(8);
    for (const { figures, verdicts } of subjects) {
      expect(figures.value).toBeGreaterThan(0);
      expect(verdicts).toHaveLength(1);
    }
    expect(subjects.at(-1).figures.details).toMatchObject({ jobs: 4000, refused: 0 });
    expect(readdirSync(folder)).toEqual([]);
  },
);

test.runIf(process.platform === "linux")(
  "the keyed rows count their jobs, and compare a further figure",
  async () => {
    await run("bash", ["scripts/bench.sh", "--help"]).exited;
    const rows = ["--transport", "tcp", "durable/keyed", "keyed/cost"];
    const args = ["build/bench/main.js", "--quick", "--json", ...rows];
    const { code, stdout, stderr } = await runNode(args, { env: NO_PEERS }).exited;
    expect(code, stderr).toBe(0);
    const [rate, cost] = JSON.parse(stdout).results;
    expect(rate.rows[0].figures.value).toBeGreaterThan(0);
    const [keyed, plain] = cost.rows;
    const inAll = ({ figures }) => figures.details["ns in all processes"];
    expect(keyed.verdicts).toMatchObject([
      { ratio: keyed.figures.value / plain.figures.value },
      { ratio: inAll(keyed) / inAll(plain) },
    ]);
  },
);

test.runIf(process.platform === "linux")(
  "the lane rows fill every lane, and drain them",
  async () => {
    await run("bash", ["scripts/bench.sh", "--help"]).exited;
    const args = ["build/bench/main.js", "--quick", "--json", "lanes/cost"];
    const { code, stdout, stderr } = await runNode(args, { env: NO_PEERS }).exited;
    expect(code, stderr).toBe(0);
    const [many, few] = JSON.parse(stdout).results[0].rows;
    expect([many.figures.details.lanes, few.figures.details.lanes]).toEqual([50_000, 1000]);
    expect(many.verdicts).toMatchObject([{ ratio: many.figures.value / few.figures.value }]);
  },
);

test("the Django workloads drive the layer, and name a missing peer", async () => {
  await run("bash", ["scripts/bench.sh", "--help"]).exited;
  const args = ["build/bench/main.js", "--quick", "--json", "--transport", "unix", "django"];
  const { code, stdout, stderr } = await runNode(args, { env: NO_PEERS }).exited;
  expect(code, stderr).toBe(0);
  const { results } = JSON.parse(stdout);
  expect(results).toHaveLength(3);
  const skipped = { skipped: "redis-server is not installed" };
  for (const { rows } of results) {
    expect(rows).toMatchObject([
      { name: "HeadraceChannelLayer", transport: "Unix", verdicts: [] },
      skipped,
      skipped,
    ]);
    expect(rows[0].figures.value).toBeGreaterThan(0);
  }
});

test("the Django workloads' receiver notices a dropped message", async () => {
  const { child, printed } = run("build/venv/bin/python", ["bench/processes/layer.py"]);
  let id = 0;
  const call = (name: string, ...args: unknown[]) =>
    child.stdin.write(`${JSON.stringify({ id: ++id, name, args })}\n`);
  const finish = (name: string, ...args: unknown[]) => {
    call(name, ...args);
    return printed(new RegExp(`"id": ${id}, "result"`));
  };
  const sendOne = () => finish("produce", "room", true, 0, 0);

  await finish("configure", "channels.layers.InMemoryChannelLayer", { capacity: 1 });
  await finish("open_channels", 1, "room");
  await finish("allow", 3);
  await sendOne();
  // The channel is full, so it misses this one.
  await sendOne();
  call("consume", 1, false);
  await finish("drain", 1);
  await sendOne();
  await printed(/Message 1 was due on \S+, not .*'number': 2/);
});
