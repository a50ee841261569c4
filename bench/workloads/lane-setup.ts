import type { ChannelRule } from "headrace";
import type { Remote, Child, Scope } from "../harness/scope";
import type { Contender, Sample } from "../harness/workload";
import type { LaneClientProcess } from "../processes/lane-client";
import { inFreshScope, ROOMY_LIMITS } from "./footprint";
import { type Server, startHeadrace } from "./servers";
import type { Startable } from "./systems";

export type Rule = Omit<ChannelRule, "match">;
export type LaneClient = Remote<LaneClientProcess>;

const MILLION = 1_000_000;

/** Starts a broker in memory, with room for a backlog that never expires. */
export const withRule =
  (rule: Rule = {}): Startable["start"] =>
  (scope, transport) => {
    const channels = [{ match: "c0", ttlMs: Infinity, ...rule }];
    return startHeadrace(scope, { ...ROOMY_LIMITS, channels }, transport);
  };

export async function startLaneClient(
  scope: Scope,
  { url }: Server,
): Promise<Child<LaneClientProcess>> {
  const child = await scope.fork<LaneClientProcess>("lane-client.js");
  await child.call.connect(url);
  return child;
}

/** Each round has processes of its own, and a backlog of a million, or a small one in a quick run. */
export function withBacklog(
  name: string,
  role: Contender["role"],
  measure: (scope: Scope, backlog: number, seconds: number) => Promise<Sample>,
): Contender {
  return {
    name,
    role,
    prepare: (_, quick) =>
      Promise.resolve((seconds) =>
        inFreshScope((scope) => measure(scope, quick ? MILLION / 20 : MILLION, seconds)),
      ),
  };
}

export function check(what: string, actual: unknown, expected: unknown): void {
  if (actual !== expected) throw new Error(`${what}: ${String(actual)}, not ${String(expected)}`);
}
