import type { Scope } from "./scope";
import type { Transport } from "./transport";

export interface Sample {
  /** In the workload's unit. */
  value: number;
  /** Of all the contender's processes together. */
  cpuNsPerMessage?: number;
  serverCpuNsPerMessage?: number;
  serverPeakMiB?: number;
  /** Further figures, by their label. */
  details?: Record<string, number>;
}

/** Measures once, for about this long. */
export type Round = (seconds: number) => Promise<Sample>;

export interface Contender {
  name: string;
  /** A subject must meet the target, compared with the best peer. A reference is only shown. */
  role: "subject" | "peer" | "reference";
  /** A subject is compared with peers on its own transport, and with those that lack it. */
  transport?: Transport;
  /** Overrides the workload's. */
  target?: Target;
  /** Starts its processes, which last until the scope ends. May throw `Unavailable`. */
  prepare(scope: Scope, quick: boolean): Promise<Round>;
}

/**
 * A ratio to the best peer, or to the peer that `of` names; or a value. The workload's `better`
 * says which side of it passes. With `detail`, the ratio is of the further figure of that label.
 */
export type Target = { ratio: number; of?: string; detail?: string } | { value: number };

export interface Workload {
  /** The command line picks workloads by this, or by the part before a slash. */
  id: string;
  title: string;
  unit: "msg/s" | "µs" | "ms" | "B" | "MiB" | "ns" | "%" | "% of a core";
  better: "higher" | "lower";
  target?: Target | Target[];
  /** Run only when asked for. */
  optional?: boolean;
  /** Its round does a fixed amount of work, so it gets no warm-up and at most this many rounds. */
  fixedRounds?: number;
  /** After this long a round counts as stuck. The default suits one of a few seconds. */
  deadlineMs?: number;
  /** In rounds. One message at a time takes longer to reach the optimising compiler. */
  warmUp?: number;
  contenders: Contender[];
}
