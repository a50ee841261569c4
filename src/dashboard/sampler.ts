import type { Client } from "../api/client";
import { messageOf } from "../api/errors";
import type { StorageStats } from "../api/stats";
import { SessionClient } from "../client/client";
import { STUCK_MS } from "../monitoring/storage-monitor";
import { sleep } from "../util/timers";
import * as ops from "../wire/ops";
import { countersOf, storageOf } from "../wire/report";
import type { Reading, Status } from "./answers";
import { Samples } from "./history";
import { query, type Source } from "./source";

const INTERVAL_MS = 1000;

const DISK_PROBLEMS = {
  working: [],
  full: ["The broker's disk is full. Durable sends are refused until there is room."],
  failed: ["A write to the broker's disk failed. Durable sends are refused until a restart."],
  stuck: ["The broker's disk does not answer. Durable channels wait for it."],
};

function stateOf({ full, failed, busyMs }: StorageStats): keyof typeof DISK_PROBLEMS {
  if (failed) return "failed";
  if (full) return "full";
  return busyMs >= STUCK_MS ? "stuck" : "working";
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
