import type { Workload } from "../harness/workload";
import { BATCH } from "./batch";
import { CLUSTER } from "./cluster";
import { DISK } from "./disk";
import { DJANGO } from "./django";
import { DURABLE } from "./durable";
import { FOOTPRINT } from "./footprint";
import { IN_PROCESS } from "./in-process";
import { JOBS } from "./jobs";
import { KEYED } from "./keyed";
import { LANE_WAITS } from "./lane-waits";
import { LANES } from "./lanes";
import { LATENCY } from "./latency";
import { LIMITS } from "./limits";
import { NESTJS } from "./nestjs";
import { RESTART } from "./restart";
import { SCALE } from "./scale";
import { SOCKET_IO } from "./socket-io";
import { KEYS, THROUGHPUT } from "./throughput";
import { TIMER } from "./timer";
import { ZEROMQ } from "./zeromq";

export const WORKLOADS: Workload[] = [
  ...THROUGHPUT,
  ...LATENCY,
  ...KEYS,
  ...TIMER,
  ...FOOTPRINT,
  ...SCALE,
  IN_PROCESS,
  ...DJANGO,
  ...NESTJS,
  SOCKET_IO,
  ZEROMQ,
  ...CLUSTER,
  ...DURABLE,
  ...RESTART,
  ...JOBS,
  ...KEYED,
  ...LANES,
  ...LANE_WAITS,
  ...LIMITS,
  BATCH,
  ...DISK,
];
