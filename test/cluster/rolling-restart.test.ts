// HEADRACE_RESTART_ROUNDS sets how often each node is restarted, and NATS_BIN picks the server.
import { jetstreamManager } from "@nats-io/jetstream";
import type { Client } from "headrace";
import { expect, onTestFinished, test } from "vitest";
import { eventually, expectCountersToAddUp } from "../support/brokers";
import { collect, range } from "../support/messages";
import { natsConfig, startBrokers, startNatsCluster, watchNats } from "../support/nats";

const ROUNDS = Number(process.env.HEADRACE_RESTART_ROUNDS ?? 1);
/** The last starts lame duck mode. */
const SIGNALS = ["SIGKILL", "SIGTERM", "SIGUSR2"] as const;
const TURN_MS = 20;
const MAX_PENDING = 500;
const PARTS = 3;
const WAIT_MS = 60_000;

/** Broken promises, each with the numbers of the operations that broke it. */
type Faults = Record<string, unknown[]>;

/** One client's numbered operations of one kind, and how each ended. */
class Ledger {
  readonly outcomes: string[] = [];
  pending = 0;

  async record(operation: (number: number) => Promise<unknown>): Promise<string> {
    const number = this.outcomes.push("pending") - 1;
    this.pending++;
    this.outcomes[number] = await operation(number).then(
      () => "resolved",
      (error) => error.code ?? error.message,
    );
    this.pending--;
    return this.outcomes[number];
  }

  numbers(outcome: string): number[] {
    return range(this.outcomes.length).filter((number) => this.outcomes[number] === outcome);
  }

  /** What holds for every kind, given the operations that took effect. */
  faults(arrived: number[]): Faults {
    const seen = new Set(arrived);
    const allowed = ["resolved", "UNREACHABLE", "OUTCOME_UNKNOWN"];
    return {
      "ended with another error": this.outcomes.filter((outcome) => !allowed.includes(outcome)),
      "resolved, but never arrived": this.numbers("resolved").filter((each) => !seen.has(each)),
      "UNREACHABLE, but arrived": this.numbers("UNREACHABLE").filter((each) => seen.has(each)),
    };
  }
}

interface Traffic {
  name: string;
  ledger: Ledger;
  /** Starts one more operation. */
  step(): Promise<unknown>;
  /** Runs once the cluster is whole again and every operation has ended. */
  finish?(): Promise<unknown>;
  faults(): Faults;
}

function repeatsIn(numbers: number[]): number[] {
  const seen = new Set();
  return numbers.filter((number) => seen.has(number) || !seen.add(number));
}

const overtakenIn = (numbers: number[]) => numbers.filter((each, at) => each < numbers[at - 1]);
const sum = (numbers: number[]) => numbers.reduce((all, each) => all + each, 0);

async function sends(from: Client, to: Client): Promise<Traffic> {
  const ledger = new Ledger();
  const channel = to.newChannel();
  const arrived = (await collect(to, channel)) as number[];
  return {
    name: "send",
    ledger,
    step: () => ledger.record((number) => from.send(channel, number)),
    faults: () => ({
      ...ledger.faults(arrived),
      repeated: repeatsIn(arrived),
      "out of order": overtakenIn(arrived.filter((each) => ledger.outcomes[each] === "resolved")),
    }),
  };
}

/** Adds a channel to one new group after another, and discards it from every second one. */
async function memberships(from: Client, to: Client, id: number): Promise<Traffic> {
  const ledger = new Ledger();
  const channel = to.newChannel();
  const heard = (await collect(to, channel)) as number[];
  const discards = new Map<number, string>();
  const discarding = new Ledger();
  const groupOf = (number: number) => `set.${id}.${number}`;
  const discarded = (outcome: string) =>
    [...discards.keys()].filter((n) => discards.get(n) === outcome);
  const change = async (number: number) => {
    await from.groupAdd(groupOf(number), channel);
    if (number % 2 === 0) return;
    discards.set(
      number,
      await discarding.record(() => from.groupDiscard(groupOf(number), channel)),
    );
  };
  return {
    name: "groupAdd",
    ledger,
    step: () => ledger.record(change),
    // The owner's broker must hold the memberships, so its own sends show them.
    async finish() {
      for (const number of range(ledger.outcomes.length)) to.groupPost(groupOf(number), number);
      await to.send(channel, -1);
      await eventually(() => expect(heard).toContain(-1));
    },
    faults() {
      const held = new Set(heard);
      return {
        ...ledger.faults([...heard, ...discarded("resolved"), ...discarded("OUTCOME_UNKNOWN")]),
        "discarded, but still a member": discarded("resolved").filter((each) => held.has(each)),
        "a discard ended with another error": discarding.faults([])["ended with another error"],
        repeated: repeatsIn(heard),
      };
    },
  };
}

async function groupSends(from: Client, members: Client[], id: number) {
  const ledger = new Ledger();
  const heard: number[][] = [];
  for (const member of members) {
    const channel = member.newChannel();
    heard.push((await collect(member, channel)) as number[]);
    await member.groupAdd(`room.${id}`, channel);
  }
  return {
    name: "groupSend",
    ledger,
    step: () => ledger.record((number) => from.groupSend(`room.${id}`, number)),
    missed: () => sum(heard.map((numbers) => ledger.outcomes.length - new Set(numbers).size)),
    faults: () => ({
      rejected: ledger.outcomes.filter((outcome) => outcome !== "resolved"),
      "missed on its own broker": ledger.faults(heard[id])["resolved, but never arrived"],
      repeated: heard.flatMap(repeatsIn),
      "out of order": heard.flatMap(overtakenIn),
    }),
  };
}

async function requests(from: Client, to: Client, id: number): Promise<Traffic> {
  const ledger = new Ledger();
  const [ran, wrong]: number[][] = [[], []];
  await to.respond(`negate.${id}`, (number) => (ran.push(number), -1 - number));
  const ask = async (number: number) => {
    const reply = await from.request(`negate.${id}`, number, { timeoutMs: WAIT_MS });
    if (reply !== -1 - number) wrong.push(number);
  };
  return {
    name: "request",
    ledger,
    step: () => ledger.record(ask),
    faults: () => ({ ...ledger.faults(ran), "ran twice": repeatsIn(ran), "wrong reply": wrong }),
  };
}

async function streams(from: Client, to: Client, id: number): Promise<Traffic> {
  const ledger = new Ledger();
  const [ran, wrong]: number[][] = [[], []];
  await to.respond(`count.${id}`, async function* (number) {
    ran.push(number);
    yield* range(PARTS, number);
  });
  const ask = async (number: number) => {
    let next = number;
    for await (const part of from.requestStream(`count.${id}`, number, { timeoutMs: WAIT_MS })) {
      if (part !== next++) wrong.push(number);
    }
    if (next !== number + PARTS) wrong.push(number);
  };
  return {
    name: "requestStream",
    ledger,
    step: () => ledger.record(ask),
    faults: () => ({ ...ledger.faults(ran), "ran twice": repeatsIn(ran), "wrong parts": wrong }),
  };
}

/** Every client sends jobs and works on everyone's. */
async function jobs(clients: Client[]) {
  const handled = clients.map((): number[] => []);
  const work = ({ body: [id, number] }) => void handled[id].push(number);
  const all = clients.map(async (client, id) => {
    const ledger = new Ledger();
    const dead = await collect(client, "dead");
    await client.subscribe("jobs", work, { ack: true, concurrency: 10 });
    return {
      name: "job",
      ledger,
      step: () => ledger.record((number) => client.send("jobs", [id, number])),
      handled: () => new Set(handled[id]).size,
      faults: () => ({ ...ledger.faults(handled[id]), "dead-lettered": dead }),
    };
  });
  return Promise.all(all);
}

/** Waits until an operation that begins from now on has resolved, for each kind and client. */
async function expectProgress(traffic: Traffic[]) {
  const begun = traffic.map(({ ledger }) => ledger.outcomes.length);
  const stuck = () =>
    traffic.filter(({ ledger }, at) => !ledger.outcomes.includes("resolved", begun[at]));
  await eventually(() => expect(stuck().map(({ name }) => name)).toEqual([]), WAIT_MS);
}

function describeFaults(traffic: Traffic[]): string[] {
  return traffic.flatMap((each) =>
    Object.entries(each.faults())
      .filter(([, cases]) => cases.length > 0)
      .map(
        ([fault, cases]) =>
          `${each.name}, ${fault}: ${cases.length}, such as ${cases.slice(0, 3).join(" ")}`,
      ),
  );
}

async function startCluster() {
  const config = natsConfig('lame_duck_grace_period: "1s"\n');
  const nodes = await startNatsCluster([...config, "--http_port", "-1"]);
  const started = await startBrokers(
    nodes.map(({ url }) => url),
    { channels: ["jobs"], replicas: 3 },
    {
      capacity: 100_000,
      ttlMs: 3_600_000,
      channels: [{ match: "jobs", maxDeliveries: 5, deadLetter: "dead" }],
    },
  );
  const brokers = started.map(({ broker }) => broker);
  const clients = await Promise.all(started.map(({ client }) => client()));
  for (const source of [...brokers, ...clients]) source.on("warning", () => {});
  return { nodes, brokers, clients };
}

test(
  "every message is accounted for while three NATS nodes are restarted in turn",
  async () => {
    const { nodes, brokers, clients } = await startCluster();
    const forEachClient = <Made>(make: (from: Client, to: Client, id: number) => Promise<Made>) =>
      Promise.all(clients.map((from, id) => make(from, clients[(id + 1) % clients.length], id)));
    const rooms = await forEachClient((from, _, id) => groupSends(from, clients, id));
    const work = await jobs(clients);
    const traffic: Traffic[] = [...rooms, ...work];
    for (const kind of [sends, memberships, requests, streams]) {
      traffic.push(...(await forEachClient(kind)));
    }
    // Other nodes learn of a subscription a moment after its own, so traffic waits for the last.
    await forEachClient(async (from, to, id) => {
      await to.respond(`ready.${id}`, () => true);
      await eventually(() => from.request(`ready.${id}`, null));
      await eventually(async () => expect(await from.groupMembers(`room.${id}`)).toHaveLength(3));
    });

    const timer = setInterval(() => {
      for (const each of traffic) if (each.ledger.pending < MAX_PENDING) void each.step();
    }, TURN_MS);
    onTestFinished(() => clearInterval(timer));
    await expectProgress(traffic);
    for (const round of range(ROUNDS)) {
      for (const [index, node] of nodes.entries()) {
        await node.kill(SIGNALS[(round + index) % SIGNALS.length]);
        await expectProgress(traffic);
        await node.start();
        // As an operator would, wait for its replicas to catch up.
        const health = async () => (await fetch(`${node.monitor()}/healthz`)).json();
        await eventually(async () => expect(await health()).toEqual({ status: "ok" }), WAIT_MS);
        await expectProgress(traffic);
      }
    }
    clearInterval(timer);
    await eventually(
      () => expect(sum(traffic.map(({ ledger }) => ledger.pending))).toBe(0),
      WAIT_MS,
    );
    for (const each of traffic) await each.finish?.();

    const watcher = await watchNats(nodes.map(({ url }) => url));
    // After a restart, NATS 2.9 may keep a job in the stream that its consumer knows is finished.
    const removesFinishedJobs = !watcher.info.version.startsWith("2.9.");
    const manager = await jetstreamManager(watcher);
    const stream = await manager.streams.find("headrace.queue.*");
    const audit = async () => {
      const { state, config } = await manager.streams.info(stream);
      const stats = await Promise.all(brokers.map((broker) => broker.stats()));
      const total = (counter: string) => sum(stats.map(({ cluster }) => cluster[counter]));
      const faults = describeFaults(traffic);
      const atMost = (what: string, count: number, limit: number) => {
        if (!(count <= limit)) faults.push(`${what}: ${count}, which is over ${limit}`);
      };
      const missed = sum(rooms.map((room) => room.missed()));
      atMost("missed group deliveries", missed, sum(stats.map(({ uncrossed }) => uncrossed)));
      const confirmed = sum(work.map(({ ledger }) => ledger.numbers("resolved").length));
      const handled = sum(work.map((each) => each.handled()));
      const consumer = await manager.consumers.info(stream, "workers");
      atMost("jobs never delivered", state.last_seq - consumer.delivered.stream_seq, 0);
      atMost("jobs never acknowledged", consumer.num_ack_pending, 0);
      if (removesFinishedJobs) atMost("jobs left in JetStream", state.messages, 0);
      atMost("jobs confirmed, against those counted as stored", confirmed, total("stored"));
      atMost("jobs counted as stored, against those handled", total("stored"), handled);
      atMost("jobs handled, against those counted as consumed", handled, total("consumed"));
      for (const counter of ["expired", "dropped", "deadLettered"])
        atMost(counter, total(counter), 0);
      expect(faults).toEqual([]);
      expect(config.num_replicas).toBe(3);
      expect(total("disconnects")).toBeGreaterThanOrEqual(brokers.length);
      for (const broker of brokers) {
        expect(await broker.health()).toEqual({ healthy: true, reasons: [] });
        expect((await broker.stats()).cluster.brokers).toBe(brokers.length - 1);
        await expectCountersToAddUp(broker);
      }
    };
    await eventually(audit);
  },
  (1 + ROUNDS) * 2 * WAIT_MS,
);
