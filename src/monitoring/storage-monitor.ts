import type { WarningKind } from "../api/broker";
import type { Extension, ExtensionHost } from "../api/extension";
import type { BrokerStats } from "../api/stats";
import { quote } from "../util/names";
import { clearInterval, setInterval } from "../util/timers";

const CHECK_MS = 1000;
export const STUCK_MS = 5000;
/** Shares of `maxDiskBytes`. The gap keeps a backlog that hovers from warning again and again. */
const NEAR_LIMIT = 0.8;
const CLEAR_OF_LIMIT = 0.7;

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
  storedBytes: number;
  maxDiskBytes: number;
  reads: number;
  damagedMessages: number;
  /** Durable sends are refused, because the backlog is large and under 5% of the disk is free. */
  isShortOfSpace: boolean;
  /** A whole sentence while reads fail and are being tried again; otherwise empty. */
  readProblem: string;
}

interface Fault {
  kind: WarningKind;
  text: string;
}

/** Turns the state of the data directory's disk into counters, health and warnings. */
export class StorageMonitor implements Extension {
  private readonly timer = setInterval(() => this.check(), CHECK_MS).unref();
  private readonly folder: string;
  private lastKinds: WarningKind[] = [];
  private lastDamaged = 0;
  private isNearLimit = false;

  constructor(
    dataDir: string,
    private readonly status: () => StorageStatus | undefined,
    private readonly warn: ExtensionHost["warn"],
  ) {
    this.folder = `the data directory ${quote(dataDir)}`;
  }

  stats(): Partial<BrokerStats> {
    const status = this.status();
    if (!status) return {};
    const storage = {
      full: status.state === "full" || status.isShortOfSpace,
      failed: status.state === "failed",
      storedBytes: status.storedBytes,
      maxDiskBytes: status.maxDiskBytes,
      fileBytes: status.fileBytes,
      busyMs: status.busyMs,
      commits: status.commits,
      syncs: status.syncs,
      failedCommits: status.failedCommits,
      reads: status.reads,
      damagedMessages: status.damagedMessages,
    };
    return { storage };
  }

  problem(): string | undefined {
    const status = this.status();
    const faults = status ? this.faultsOf(status) : [];
    return faults.map(({ text }) => text).join(" ") || undefined;
  }

  close(): Promise<void> {
    clearInterval(this.timer);
    return Promise.resolve();
  }

  /** A fault gets one warning, as it begins. `health` tells whether it lasts. */
  private check(): void {
    const status = this.status();
    if (!status) return;
    const faults = this.faultsOf(status);
    const hasMoreDamage = status.damagedMessages > this.lastDamaged;
    for (const { kind, text } of faults) {
      const isNew = kind === "storage.damaged" ? hasMoreDamage : !this.lastKinds.includes(kind);
      if (isNew) this.warn(kind, text);
    }
    this.lastKinds = faults.map(({ kind }) => kind);
    this.lastDamaged = status.damagedMessages;
    this.checkLimit(status);
  }

  private checkLimit({ storedBytes, maxDiskBytes }: StorageStatus): void {
    const share = storedBytes / maxDiskBytes;
    const wasNearLimit = this.isNearLimit;
    this.isNearLimit = share >= (wasNearLimit ? CLEAR_OF_LIMIT : NEAR_LIMIT);
    if (wasNearLimit || !this.isNearLimit) return;
    this.warn(
      "storage.nearLimit",
      `The messages in ${this.folder} take ${Math.floor(100 * share)}% of the maxDiskBytes limit of ` +
        `${maxDiskBytes} bytes, at which durable sends are refused. Consume or purge some, or raise it.`,
    );
  }

  private faultsOf(status: StorageStatus): Fault[] {
    const { state, problem, busyMs, isShortOfSpace, readProblem, damagedMessages } = status;
    const faults: Fault[] = [];
    if (state !== "working") {
      faults.push({ kind: `storage.${state}`, text: problem });
    } else if (busyMs >= STUCK_MS) {
      const text =
        `The disk of ${this.folder} has not answered for ${Math.floor(busyMs / 1000)} s. ` +
        "Durable channels wait for it.";
      faults.push({ kind: "storage.stuck", text });
    }
    if (isShortOfSpace) {
      const text =
        `The disk of ${this.folder} has under 5% free, so durable sends are refused. ` +
        "Free space on it, or consume or purge messages.";
      faults.push({ kind: "storage.lowSpace", text });
    }
    if (readProblem) faults.push({ kind: "storage.unreadable", text: readProblem });
    if (damagedMessages > 0) {
      const text =
        `Messages found damaged in ${this.folder}: ${damagedMessages}. Each became a dead letter with ` +
        'the reason "unreadable" and an empty body. Check the disk, send those messages again, and ' +
        "restart the broker.";
      faults.push({ kind: "storage.damaged", text });
    }
    return faults;
  }
}
