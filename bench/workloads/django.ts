import type { Scope } from "../harness/scope";
import { overBoth, plainHeadrace, plainRedis, type Startable } from "./systems";
import { cpuNs, peakMiB } from "../harness/usage";
import type { Contender, Round, Workload } from "../harness/workload";

/** What bench/processes/layer.py serves. */
interface LayerProcess {
  configure(backend: string, config: object): void;
  open_channels(count: number, group: string | null): string[];
  consume(reportEvery: number, timed: boolean): never;
  drain(total: number): void;
  take_percentiles(): { p50: number; p99: number };
  allow(limit: number): void;
  produce(target: string, toGroup: boolean, seconds: number, pauseSeconds: number): number;
}

interface Layer extends Startable {
  module: string;
}

interface Traffic {
  /** How far the sender may run ahead of the slowest consumer. */
  window: number;
  /** Sends to a group of this many consumers, not to one consumer's channel. */
  members?: number;
  /** The figure is the median latency, not the rate. */
  timed?: boolean;
}

const CORE = "RedisChannelLayer";
const PUBSUB = "RedisPubSubChannelLayer";
const LAYERS: Layer[] = [
  {
    name: "HeadraceChannelLayer",
    role: "subject",
    module: "headrace.channels",
    start: plainHeadrace,
  },
  { name: CORE, role: "peer", module: "channels_redis.core", start: plainRedis },
  { name: PUBSUB, role: "peer", module: "channels_redis.pubsub", start: plainRedis },
];

/** Below the capacity, so that no layer refuses or drops a message. */
const WINDOW = 400;
const SETTINGS = { prefix: "asgi", capacity: 1000, expiry: 60 };
/** Lets the receiver go back to waiting before each timed message. */
const PAUSE_SECONDS = 0.002;

/** redis-py's default timeout would fail a receiver that waits while the others take their turns. */
function redisHost(url: string): object {
  return { address: url.startsWith("/") ? `unix://${url}` : url, socket_timeout: null };
}

async function prepare(scope: Scope, layer: Layer, traffic: Traffic): Promise<Round> {
  const { window, members = 1, timed = false } = traffic;
  const group = traffic.members === undefined ? null : "room";
  const server = await layer.start(scope);
  const sender = await scope.python<LayerProcess>("bench/processes/layer.py");
  const receiver = await scope.python<LayerProcess>("bench/processes/layer.py");
  const host = layer.role === "subject" ? server.url : redisHost(server.url);
  const config = { ...SETTINGS, hosts: [host] };
  await Promise.all(
    [sender, receiver].map(({ call }) => call.configure(`${layer.module}.${layer.name}`, config)),
  );

  const [channel] = await receiver.call.open_channels(members, group);
  // A late report may arrive after the end of the run.
  receiver.onReport = (consumed) => void sender.call.allow(consumed + window).catch(() => {});
  await sender.call.allow(window);
  // It rejects on a message out of order, which fails the round, and when the run is over.
  const consuming = receiver.call.consume(Math.ceil(window / 4), timed);
  consuming.catch(() => {});

  const pids = [server.pid, sender.pid, receiver.pid];
  let sent = 0;
  const round: Round = async (seconds) => {
    const cpuBefore = cpuNs(pids);
    const start = performance.now();
    const pause = timed ? PAUSE_SECONDS : 0;
    const total = await sender.call.produce(group ?? channel!, group !== null, seconds, pause);
    await receiver.call.drain(total);
    const elapsedSeconds = (performance.now() - start) / 1000;
    const deliveries = (total - sent) * members;
    sent = total;
    const cost = {
      cpuNsPerMessage: (cpuNs(pids) - cpuBefore) / deliveries,
      serverPeakMiB: peakMiB(server.pid),
    };
    if (!timed) return { ...cost, value: deliveries / elapsedSeconds };
    const details = await receiver.call.take_percentiles();
    return { ...cost, value: details.p50, details };
  };
  return (seconds) => Promise.race([consuming, round(seconds)]);
}

const contenders = (traffic: Traffic): Contender[] =>
  overBoth(LAYERS).map((layer) => ({
    ...layer,
    prepare: (scope) => prepare(scope, layer, traffic),
  }));

export const DJANGO: Workload[] = [
  {
    id: "django/rate",
    title: "Channels layer, send to receive",
    unit: "msg/s",
    better: "higher",
    target: [
      { ratio: 4, of: CORE },
      { ratio: 1.2, of: PUBSUB },
    ],
    optional: true,
    contenders: contenders({ window: WINDOW }),
  },
  {
    id: "django/latency",
    title: "Channels layer, idle one way, p50",
    unit: "µs",
    better: "lower",
    target: [
      { ratio: 0.25, of: CORE },
      { ratio: 0.9, of: PUBSUB },
    ],
    optional: true,
    warmUp: 2,
    contenders: contenders({ window: 1, timed: true }),
  },
  {
    id: "django/group",
    title: "Channels layer, group of 50 in one process, deliveries",
    unit: "msg/s",
    better: "higher",
    target: [
      { ratio: 4, of: CORE },
      { ratio: 1, of: PUBSUB },
    ],
    optional: true,
    contenders: contenders({ window: WINDOW, members: 50 }),
  },
];
