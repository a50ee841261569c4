import { setTimeout as sleep } from "node:timers/promises";
import { OpKind } from "../../wire/schema";
import type { Courier } from "../nats/publisher";
import type { Home } from "../local-broker";
import { parcel } from "../parcel";
import type { Subjects } from "../nats/subjects";

const PROBE = parcel(OpKind.Skip);
/** Below this, a run costs no more to publish than a probe does. */
const BUSY_BYTES = 1024;
/** Between probes. A new member may wait this long for its first message. */
const PAUSE_MS = 20;

/**
 * Asks NATS whether other brokers have members of a busy group. While none has, the broker keeps
 * the group's sends to itself (native/server/unheard_sends.h), and only probes are published.
 */
export class Prober {
  /** Groups to ask about next, and whether the broker keeps sends to them. */
  private due = new Map<string, boolean>();
  private readonly triedSinceTick = new Set<string>();
  private readonly unheard = new Set<string>();
  private lastKept = 0;
  private lastProbe = 0;
  private isProbing = false;
  private stopped = false;

  constructor(
    private readonly courier: Courier,
    private readonly subjects: Subjects,
    private readonly home: Home,
  ) {
    courier.subscribe(subjects.probe(courier.id, "*"), (arrival) => {
      if (!arrival.parcel) this.unheard.add(arrival.subject);
    });
  }

  published(group: string, bytes: number): void {
    if (bytes < BUSY_BYTES || this.triedSinceTick.has(group)) return;
    this.triedSinceTick.add(group);
    this.ask(group, this.due.get(group) ?? false);
  }

  kept(group: string, serial: number): void {
    this.lastKept = Math.max(this.lastKept, serial);
    this.ask(group, true);
  }

  tick(): void {
    this.triedSinceTick.clear();
  }

  /** The broker hands over what it has kept, and keeps no more. */
  stop(): void {
    this.stopped = true;
    this.home.mayBeHeard();
  }

  private ask(group: string, isKept: boolean): void {
    this.due.set(group, isKept);
    if (this.isProbing) return;
    this.isProbing = true;
    setImmediate(() => void this.keepProbing());
  }

  private async keepProbing(): Promise<void> {
    while (this.due.size > 0 && !this.stopped) {
      const { due, lastKept } = this;
      this.due = new Map();
      const unheard = await this.unheardOf([...due.keys()]);
      if (this.stopped) return;
      if ([...due].some(([group, isKept]) => isKept && !unheard.has(group))) this.home.mayBeHeard();
      else this.home.unheard({ upTo: lastKept });
      for (const group of unheard) if (!due.get(group)) this.home.unheard({ group });
      await sleep(PAUSE_MS);
    }
    this.isProbing = false;
  }

  /** NATS reports a message that nobody got before it answers the ping that follows. */
  private async unheardOf(groups: string[]): Promise<Set<string>> {
    const replies = groups.map(() => this.subjects.probe(this.courier.id, ++this.lastProbe));
    this.unheard.clear();
    try {
      for (const [index, group] of groups.entries()) {
        this.courier.publish(this.subjects.group(group), PROBE, replies[index]);
      }
    } catch {
      // What is kept then goes the usual way, and is counted if it cannot cross.
    }
    await this.courier.flush();
    return new Set(groups.filter((_, index) => this.unheard.has(replies[index]!)));
  }
}
