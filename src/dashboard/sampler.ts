import type { Client } from "../api/client";
import { messageOf } from "../api/errors";
import { SessionClient } from "../client/client";
import { STUCK_MS } from "../monitoring/storage-monitor";
import { sleep } from "../util/timers";
import * as ops from "../wire/ops";
import { countersOf, storageOf, type StorageRow } from "../wire/report";
import type { DiskState, Reading, Status } from "./answers";
import { Samples } from "./history";
import { query, type Source } from "./source";

const INTERVAL_MS = 1000;

const DISK_PROBLEMS: Record<DiskState, string[]> = {
  working: [],
  full: ["The broker's disk is full. Durable sends are refused until there is room."],
  failed: ["A write to the broker's disk failed. Durable sends are refused until a restart."],
  stuck: ["The broker's disk does not answer. Durable channels wait for it."],
  lowSpace: ["The broker's disk has under 5% free. Durable sends are refused until there is room."],
  unreadable: [
    "Reads from the broker's disk fail. The messages concerned wait until one succeeds.",
  ],
  damaged: ["Messages on the broker's disk were damaged, and became dead letters with no body."],
};

/** The most urgent, where several hold. */
function stateOf(disk: StorageRow): DiskState {
  if (disk.failed) return "failed";
  if (disk.full) return disk.isShortOfSpace ? "lowSpace" : "full";
  if (disk.busyMs >= STUCK_MS) return "stuck";
  if (disk.areReadsFailing) return "unreadable";
  return disk.damagedMessages > 0 ? "damaged" : "working";
}

/** Reads the counters each second, watched or not, so that a page opens with its plots filled. */
export class Sampler {
  private readonly samples = new Samples();
  private reading: Reading | undefined;
  private unreachable: string | undefined;
  private watched: Client | undefined;

  constructor(private readonly source: Source) {}

  async run(signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      try {
        this.reading = await this.read();
        this.unreachable = undefined;
      } catch (error) {
        this.unreachable = messageOf(error);
        this.samples.addGap();
      }
      await sleep(INTERVAL_MS, undefined, { signal, ref: false }).catch(() => {});
    }
  }

  status(): Status {
    const { source, reading, unreachable } = this;
    return { broker: source.name, reading, unreachable, history: this.samples.history() };
  }

  private async read(): Promise<Reading> {
    const { broker } = this.source;
    const client = this.source.client();
    // A restart may fall between two readings, and what it loads from disk is no traffic.
    if (client !== this.watched) this.watched = client.on("reconnect", () => this.samples.addGap());
    const report = await query(client, ops.stats());
    const counters = countersOf(report);
    this.samples.add(counters);

    const disk = storageOf(report);
    const storage = disk && { ...disk, state: stateOf(disk) };
    const { isClustered } = SessionClient.sessionOf(client).link;
    return {
      counters,
      storage,
      problems: (await broker?.health())?.reasons ?? DISK_PROBLEMS[storage?.state ?? "working"],
      isClustered,
      cluster: isClustered ? (await broker?.stats())?.cluster : undefined,
      isHealthComplete: broker !== undefined,
    };
  }
}
