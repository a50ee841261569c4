import type { WarningKind } from "../api/broker";
import type { RuleInForce } from "../api/extension";
import type { BrokerStats, ChannelInfo, Stats } from "../api/stats";
import { quote } from "../util/names";
import { clearTimeout, setTimeout } from "../util/timers";
import { isHeldBack, readyIn } from "./backlog";
import type { Source } from "./metric-specs";
import type { Warnings } from "./warnings";

const CHECK_MS = 1000;
const CHECKS_PER_SCAN = 5;
const SCANNED_CHANNELS = 1000;
const NAMED_CHANNELS = 5;
const SLOW_MS = 5000;
const NEARLY_FULL = 0.9;

type Counted = WarningKind & keyof Stats;

/** A state of channels that may explain a warning. */
interface Cause {
  label: string;
  holds(channel: ChannelInfo, ruleFor: (channel: string) => RuleInForce): boolean;
}

const FULL: Cause = {
  label: "Full or nearly full",
  holds({ name, depth, bytes }, ruleFor) {
    const { capacity, maxBytes } = ruleFor(name);
    return depth >= NEARLY_FULL * capacity || bytes >= NEARLY_FULL * maxBytes;
  },
};

const HELD_BACK: Cause = { label: "Paused or held back by a limit", holds: isHeldBack };

/** The counters whose rise is a warning. */
const COUNTED: Record<Counted, [label: string, cause?: Cause]> = {
  dropped: ["Messages dropped", FULL],
  refused: ["Messages refused", FULL],
  expired: ["Messages expired", HELD_BACK],
  deadLettered: ["Messages moved to a dead-letter channel"],
  uncrossed: ["Group messages that other brokers may have missed"],
  clientsLost: ["Clients lost without closing"],
  unauthorized: ["Keys or operations denied"],
  protocolErrors: ["Protocol errors"],
};

/** With the messages of cluster channels, which the broker's own counters leave out. */
function total(kind: Counted, stats: BrokerStats): number {
  const inCluster: Partial<Record<Counted, number>> = stats.cluster ?? {};
  return stats[kind] + (inCluster[kind] ?? 0);
}

/** Finds warnings by reading the counters while someone listens, so messages pay nothing for it. */
export class Watcher {
  private readonly reported = new Map<Counted, number>();
  private timer: NodeJS.Timeout | undefined;
  private isStopped = false;
  private checks = 0;
  private cursor: number | undefined;

  constructor(
    private readonly client: Source,
    private readonly warnings: Warnings,
    private readonly ruleFor: (channel: string) => RuleInForce,
  ) {}

  /** Call it when a listener is added. It falls asleep again once there is none. */
  wake(): void {
    if (this.timer || this.isStopped || !this.warnings.hasListener) return;
    this.timer = setTimeout(() => {
      // A broker that does not answer is for `health` to report. The counts keep until it does.
      void this.check()
        .catch(() => {})
        .then(() => {
          this.timer = undefined;
          this.wake();
        });
    }, CHECK_MS).unref();
  }

  /** Reports what the rate limit was holding back, if the broker still answers. */
  async stop(): Promise<void> {
    this.isStopped = true;
    clearTimeout(this.timer);
    if (!this.warnings.hasListener) return;
    this.warnings.release(true);
    const stats = await this.client.stats().catch(() => undefined);
    if (stats) for (const kind of this.risen(stats)) this.reportRise(kind, stats, []);
  }

  private async check(): Promise<void> {
    if (!this.warnings.hasListener) return;
    this.warnings.release();
    const stats = await this.client.stats();
    const due = this.risen(stats).filter((kind) => this.warnings.isDue(kind));
    const isTime = ++this.checks % CHECKS_PER_SCAN === 0;
    const needsNames = due.some((kind) => COUNTED[kind][1]);
    const channels =
      needsNames || (isTime && stats.queued > stats.delayed) ? await this.scanChannels() : [];
    if (this.isStopped || !this.warnings.hasListener) return;
    for (const kind of due) this.reportRise(kind, stats, channels);
    if (this.warnings.isDue("slowConsumer")) this.reportSlow(channels);
  }

  /** One page, and the next one next time. */
  private async scanChannels(): Promise<ChannelInfo[]> {
    const page = await this.client.listChannels({ limit: SCANNED_CHANNELS, cursor: this.cursor });
    this.cursor = page.cursor;
    return page.channels;
  }

  private risen(stats: BrokerStats): Counted[] {
    return (Object.keys(COUNTED) as Counted[]).filter((kind) => this.rise(kind, stats) > 0);
  }

  private rise(kind: Counted, stats: BrokerStats): number {
    return total(kind, stats) - (this.reported.get(kind) ?? 0);
  }

  private reportRise(kind: Counted, stats: BrokerStats, channels: ChannelInfo[]): void {
    const [label, cause] = COUNTED[kind];
    const count = this.rise(kind, stats);
    this.reported.set(kind, total(kind, stats));
    const names = channels
      .filter((channel) => cause?.holds(channel, this.ruleFor))
      .sort((a, b) => b.depth - a.depth)
      .slice(0, NAMED_CHANNELS)
      .map(({ name }) => name);
    const hint =
      cause && names.length > 0 ? ` ${cause.label}: ${names.map(quote).join(", ")}.` : "";
    this.warnings.emit(kind, count, `${label}: ${count}.${hint}`, names);
  }

  private reportSlow(channels: ChannelInfo[]): void {
    const slow = channels
      .filter((row) => row.subscribers > 0 && readyIn(row) > 0)
      .filter((row) => row.oldestAgeMs >= SLOW_MS)
      .sort((a, b) => b.oldestAgeMs - a.oldestAgeMs);
    if (slow.length === 0) return;
    const worst = slow.slice(0, NAMED_CHANNELS);
    const details = worst.map(
      ({ name, depth, delayed = 0, oldestAgeMs, heldBack, heldBackBy }) =>
        `${quote(name)} holds ${depth - delayed}, the oldest for ${Math.round(oldestAgeMs / 1000)} s` +
        (heldBackBy ? ` (${heldBack} held back by ${heldBackBy})` : ""),
    );
    const text = `Channels whose consumers are behind: ${slow.length}. ${details.join("; ")}.`;
    const names = worst.map(({ name }) => name);
    this.warnings.emit("slowConsumer", slow.length, text, names);
  }
}
