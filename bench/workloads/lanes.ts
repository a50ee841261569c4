// What lanes cost. Posts of 64 B go round the lanes, so no two in a row share one.
import type { Scope } from "../harness/scope";
import type { Sample, Workload } from "../harness/workload";
import { BULLMQ_FLOW, durableHeadrace, steady } from "./durable";
import { Flow } from "./flow";
import { check, startLaneClient, withBacklog, withRule } from "./lane-setup";
import { HEADRACE, overBoth, plainRedis, system, tcpOnly } from "./systems";

const FEW_LANES = 1000;
const WORK = { acknowledge: true, workers: 4, lanes: FEW_LANES };

/** A limited channel is fetched on demand, so these workers run many jobs at once. */
const IN_ORDER = steady(
  tcpOnly(
    system(
      "Headrace, each lane in order",
      "reference",
      "headrace",
      withRule({ lanes: { concurrency: 1 } }),
    ),
  ),
  { ...WORK, asJobs: true, window: 16_000 },
);

/** The best of these counts, since which one that is depends on the machine. */
const BULLMQ = [
  { workers: 1, concurrency: 100 },
  { workers: 1, concurrency: 500 },
  { workers: 4, concurrency: 100 },
].flatMap((settings) => {
  const name = `BullMQ, ${settings.workers} × ${settings.concurrency} at once`;
  const options = { ...WORK, ...BULLMQ_FLOW, ...settings };
  return overBoth([system(name, "peer", "bullmq", plainRedis)]).map((each) =>
    steady(each, options),
  );
});

/** The worker subscribes only when the broker says that every lane has its messages. */
async function fillThenDrain(scope: Scope, count: number, lanes: number): Promise<Sample> {
  const server = await withRule()(scope);
  const flow = await Flow.open(scope, HEADRACE, [server], { acknowledge: true, lanes });
  const observer = await startLaneClient(scope, server);
  const sample = await flow.measure(async (producer) => {
    const posted = await producer.post(Infinity, count);
    const info = await observer.call.info();
    check("Queued messages", info.depth, count);
    check("Lanes with messages", info.lanes, lanes);
    await flow.subscribe();
    return posted;
  });
  return {
    value: sample.cpuNsPerMessage!,
    serverPeakMiB: sample.serverPeakMiB,
    details: { lanes, "ns in the server": sample.serverCpuNsPerMessage! },
  };
}

export const LANES: Workload[] = [
  {
    id: "lanes/ack",
    title: "Acknowledged work over 1,000 lanes, 1 → 4",
    unit: "msg/s",
    better: "higher",
    target: [{ value: 500_000 }, { ratio: 20 }],
    optional: true,
    contenders: [
      ...overBoth([HEADRACE]).map((each) => steady(each, WORK)),
      ...BULLMQ,
      IN_ORDER,
      steady(tcpOnly(durableHeadrace("Headrace, synced", "reference")), WORK),
    ],
  },
  {
    id: "lanes/cost",
    title: "CPU in all processes for each of a million messages, queued and then acknowledged",
    unit: "ns",
    better: "lower",
    target: { ratio: 2 },
    optional: true,
    fixedRounds: 3,
    contenders: [
      withBacklog("a lane for each", "subject", (scope, count) =>
        fillThenDrain(scope, count, count),
      ),
      withBacklog("1,000 lanes", "peer", (scope, count) => fillThenDrain(scope, count, FEW_LANES)),
    ],
  },
];
