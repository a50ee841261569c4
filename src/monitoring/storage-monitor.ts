import type { WarningKind } from "../api/broker";
import type { Extension, ExtensionHost } from "../api/extension";
import type { BrokerStats } from "../api/stats";
import { quote } from "../util/names";
import { clearInterval, setInterval } from "../util/timers";

const CHECK_MS = 1000;
export const STUCK_MS = 5000;

/** What the addon tells of its data directory. */
export interface StorageStatus {
  state: "working" | "full" | "failed";
  /** A whole sentence, unless it is working. */
  problem: string;
  fileBytes: number;
  /** Of `fileBytes`, during the start. */
  loadedBytes: number;
  commits: number;
  syncs: number;
  failedCommits: number;
  /** For how long the disk has been at its present piece of work. */
  busyMs: number;
}

/** Turns the state of the data directory's disk into counters, health and warnings. */
export class StorageMonitor implements Extension {
  private readonly timer = setInterval(() => this.check(), CHECK_MS).unref();
  private lastKind: WarningKind | undefined;

  constructor(
    private readonly dataDir: string,
    private readonly status: () => StorageStatus | undefined,
    private readonly warn: ExtensionHost["warn"],
  ) {}

  stats(): Partial<BrokerStats> {
    const status = this.status();
    if (!status) return {};
    const { state, fileBytes, busyMs, commits, syncs, failedCommits } = status;
    const [full, failed] = [state === "full", state === "failed"];
    return { storage: { full, failed, fileBytes, busyMs, commits, syncs, failedCommits } };
  }

  problem(): string | undefined {
    return this.fault()?.text;
  }

  close(): Promise<void> {
    clearInterval(this.timer);
    return Promise.resolve();
  }

  /** A fault gets one warning, as it begins. `health` tells whether it lasts. */
  private check(): void {
    const fault = this.fault();
    if (fault && fault.kind !== this.lastKind) this.warn(fault.kind, fault.text);
    this.lastKind = fault?.kind;
  }

  private fault(): { kind: WarningKind; text: string } | undefined {
    const { state = "working", problem = "", busyMs = 0 } = this.status() ?? {};
    if (state !== "working") return { kind: `storage.${state}`, text: problem };
    if (busyMs < STUCK_MS) return undefined;
    const text =
      `The disk of the data directory ${quote(this.dataDir)} has not answered for ` +
      `${Math.floor(busyMs / 1000)} s. Durable channels wait for it.`;
    return { kind: "storage.stuck", text };
  }
}
