import type { Workload } from "../harness/workload";
import { CLUSTER } from "./cluster";
import { DJANGO } from "./django";
import { FOOTPRINT } from "./footprint";
import { IN_PROCESS } from "./in-process";
import { LATENCY } from "./latency";
import { SCALE } from "./scale";
import { SOCKET_IO } from "./socket-io";
import { THROUGHPUT } from "./throughput";

export const WORKLOADS: Workload[] = [
  ...THROUGHPUT,
  ...LATENCY,
  ...FOOTPRINT,
  ...SCALE,
  IN_PROCESS,
  ...DJANGO,
  SOCKET_IO,
  ...CLUSTER,
];
