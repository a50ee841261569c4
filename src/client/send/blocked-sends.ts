import { HeadraceError } from "../../api/errors";
import { quote } from "../../util/names";
import type { Operation } from "../link/operation";
import { SendRun } from "./send-run";

const WARN_AFTER_MS = 10_000;

/** Warns of a channel at which a message has long waited for room, which nothing else would show. */
export class BlockedSends {
  /** The channels that were warned of, for as long as any message waits at them. */
  private reported = new Set<string>();

  constructor(private readonly warn: (warning: Error) => void) {}

  tick(elapsedMs: number, deferred: Iterable<Operation>): void {
    const earlier = this.reported;
    this.reported = new Set();
    for (const run of deferred) {
      if (!(run instanceof SendRun) || !run.isBlocked) continue;
      const [{ name }, { lane }] = [run.destination, run.terms];
      run.blockedMs += elapsedMs;
      if (earlier.has(name)) {
        this.reported.add(name);
      } else if (run.blockedMs >= WARN_AFTER_MS && !this.reported.has(name)) {
        this.reported.add(name);
        const [within, limits] =
          lane === undefined
            ? ["", "capacity or maxBytes"]
            : [`lane ${quote(lane)} of `, "lanes.capacity, capacity or maxBytes"];
        const message =
          `Messages have waited for room in ${within}channel ${quote(name)} for ` +
          `${WARN_AFTER_MS / 1000} s, and go on waiting. Add consumers, or raise its ${limits}.`;
        this.warn(new HeadraceError("CHANNEL_FULL", message));
      }
    }
  }
}
