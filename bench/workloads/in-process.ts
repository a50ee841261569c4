import * as Benchmark from "benchmark";
import { Broker } from "headrace";
import { loadAddon, nativeSettings } from "#internal/broker/native";
import { brokerOptions } from "#internal/broker/options";
import { Operation } from "#internal/client/link/operation";
import { pack, unpack } from "#internal/wire/body";
import { send } from "#internal/wire/ops";
import { IncomingBatch } from "#internal/wire/read-batch";
import { OpKind } from "#internal/wire/schema";
import { writeBatch, writeHello } from "#internal/wire/write-batch";
import { bodyMaker } from "../processes/bodies";
import type { Scope } from "../harness/scope";
import type { Contender, Workload } from "../harness/workload";

const BATCH = 1000;
const NO_COUNTERS = { sequence: 0, received: 0, ping: 0, pong: 0 };

type Step = (deferred: { resolve(): void }) => unknown;

/** Times `step`, which stands for `operations` of what is named. */
function timed(
  name: string,
  operations: number,
  prepare: (scope: Scope) => Step | Promise<Step>,
  defer = false,
): Contender {
  return {
    name,
    role: "reference",
    async prepare(scope) {
      const fn = await prepare(scope);
      return (seconds) =>
        new Promise((resolve, reject) => {
          const benchmark = new Benchmark({ fn, defer, maxTime: seconds / 2, async: true });
          benchmark.on("error", () => reject(benchmark.error));
          benchmark.on("complete", () =>
            resolve({ value: (benchmark.stats.mean * 1e9) / operations }),
          );
          benchmark.run();
        });
    },
  };
}

function fullBatch(): Buffer {
  const op = new Operation(
    send({ kind: OpKind.Send, name: Buffer.from("jobs"), wait: false, ttlMs: 0 }),
  );
  op.count = BATCH;
  return writeBatch({ ...NO_COUNTERS, sequence: 1 }, { ops: [op], lengths, bodies });
}

const lengths = new Array<number>(BATCH).fill(64);
const bodies = Buffer.alloc(BATCH * 64);
const job = bodyMaker("object")(1);

/** A ping into the addon, and its answer out. */
async function addonRoundTrip(scope: Scope): Promise<Step> {
  let onFrame = (): void => {};
  const settings = nativeSettings(brokerOptions.parse({}), []);
  const native = loadAddon().start(settings, Boolean, () => onFrame(), Boolean, Boolean);
  scope.defer(() => native.stopNow());
  await new Promise<void>((resolve) => (onFrame = resolve));
  const token = Buffer.alloc(32);
  native.submit(1, writeHello({ token, link: 0, attempt: 1, received: 0, internal: false }));
  await new Promise<void>((resolve) => (onFrame = resolve));
  const ping = writeBatch({ ...NO_COUNTERS, ping: 1 });
  return (deferred) => {
    onFrame = () => deferred.resolve();
    native.submit(1, ping);
  };
}

async function embeddedFlow(scope: Scope): Promise<Step> {
  const broker = await Broker.start();
  scope.defer(() => broker.close());
  const client = await broker.connect();
  const body = Buffer.alloc(64);
  let onLast = (): void => {};
  let received = 0;
  await client.subscribe("jobs", () => ++received % (10 * BATCH) === 0 && onLast());
  return (deferred) => {
    onLast = () => deferred.resolve();
    for (let index = 0; index < 10 * BATCH; index++) client.post("jobs", body);
  };
}

export const IN_PROCESS: Workload = {
  id: "in-process",
  title: "In one process (benchmark.js)",
  unit: "ns",
  better: "lower",
  fixedRounds: 1,
  contenders: [
    timed("check and encode a small object", 1, () => () => pack(job)),
    timed("decode a small object", 1, () => {
      const packed = Buffer.from(pack(job));
      return () => unpack(packed, 0, packed.length);
    }),
    timed("write a batch, for each 64 B", BATCH, () => fullBatch),
    timed("verify a batch, for each 64 B", BATCH, () => {
      const frame = fullBatch();
      return () => new IncomingBatch(frame);
    }),
    timed("a frame into the addon and back", 1, addonRoundTrip, true),
    timed("embedded post to handler, for each 64 B", 10 * BATCH, embeddedFlow, true),
  ],
};
