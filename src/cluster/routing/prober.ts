import { setImmediate, sleep } from "../../util/timers";
import { OpKind } from "../../wire/schema";
import type { NatsPublisher } from "../nats/publisher";
import type { LocalBroker } from "../local/local-broker";
import { parcel } from "../ops/parcel";
import type { Subjects } from "../nats/subjects";

const PROBE = parcel(OpKind.Skip);
/** Below this, a run costs no more to publish than a probe does. */
const BUSY_BYTES = 1024;
/** Between probes. A new member may wait this long for its first message. */
const PAUSE_MS = 20;

/**
 * Asks NATS whether other brokers have members of a busy group. While none has, the group is local
 * only: the broker buffers the sends to it, and only probes are published.
 */
export class Prober {
  /** Groups to ask about next, and whether the broker buffers sends to them. */
  private due = new Map<string, boolean>();
  private readonly triedSinceTick = new Set<string>();
  private readonly undelivered = new Set<string>();
  private lastBuffered = 0;
  private lastProbe = 0;
  private isProbing = false;
  private stopped = false;

  constructor(
    private readonly publisher: NatsPublisher,
    private readonly subjects: Subjects,
    private readonly localBroker: LocalBroker,
  ) {
    publisher.subscribe(subjects.probe(publisher.id, "*"), (arrival) => {
      if (!arrival.parcel) this.undelivered.add(arrival.subject);
    });
  }

  published(group: string, bytes: number): void {
    if (bytes < BUSY_BYTES || this.triedSinceTick.has(group)) return;
    this.triedSinceTick.add(group);
    this.ask(group, this.due.get(group) ?? false);
  }

  buffered(group: string, serial: number): void {
    this.lastBuffered = Math.max(this.lastBuffered, serial);
    this.ask(group, true);
  }

  tick(): void {
    this.triedSinceTick.clear();
  }

  /** The broker forwards what it has buffered, and buffers no more. */
  stop(): void {
    this.stopped = true;
    this.localBroker.flushBuffered();
  }

  private ask(group: string, isBuffered: boolean): void {
    this.due.set(group, isBuffered);
    if (this.isProbing) return;
    this.isProbing = true;
    setImmediate(() => void this.keepProbing());
  }

  private async keepProbing(): Promise<void> {
    while (this.due.size > 0 && !this.stopped) {
      const { due, lastBuffered } = this;
      this.due = new Map();
      const localOnly = await this.localOnlyOf([...due.keys()]);
      if (this.stopped) return;
      if ([...due].some(([group, isBuffered]) => isBuffered && !localOnly.has(group)))
        this.localBroker.flushBuffered();
      else this.localBroker.noRemoteMembers({ upTo: lastBuffered });
      for (const group of localOnly)
        if (!due.get(group)) this.localBroker.noRemoteMembers({ group });
      await sleep(PAUSE_MS);
    }
    this.isProbing = false;
  }

  /** NATS reports a message that nobody got before it answers the ping that follows. */
  private async localOnlyOf(groups: string[]): Promise<Set<string>> {
    const replies = groups.map(() => this.subjects.probe(this.publisher.id, ++this.lastProbe));
    this.undelivered.clear();
    try {
      for (const [index, group] of groups.entries()) {
        this.publisher.publish(this.subjects.group(group), PROBE, replies[index]);
      }
    } catch {
      // What is buffered then goes the usual way, and is counted if it cannot be published.
    }
    await this.publisher.flush();
    return new Set(groups.filter((_, index) => this.undelivered.has(replies[index]!)));
  }
}
