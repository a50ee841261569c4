import type { StreamState } from "@nats-io/jetstream";
import { wallClockMs } from "../../util/timers";
import { codeOf } from "./errors";
import { CONSUMER, expiryOf, type JetStream, type QueueStream } from "./stream";

const DELETES_AT_ONCE = 256;
/** Reading a message's expiry downloads all of it, so a head that keeps changing is read seldom. */
const READ_HEAD_EVERY_MS = 250;

/** Deletes the messages that a channel's TTL or `dropOldest` ends, to make room for others. */
export class Trimmer {
  private head: { from: number; expiry: number; readAt: number } | undefined;

  constructor(
    private readonly jetStream: JetStream,
    private readonly stream: QueueStream,
  ) {}

  /** After a failure, in case the stream has been made again. */
  reset(): void {
    this.head = undefined;
  }

  /**
   * Deletes expired messages from the head, since JetStream has one TTL for a whole stream. One that
   * has been delivered may be owed to the dead-letter channel, so it is left for its next delivery.
   */
  async dropExpired(firstSequence: number, isUrgent: boolean): Promise<number> {
    const { consumers, streams } = this.jetStream.manager;
    const { name, subject, hasDeadLetters } = this.stream;
    const now = wallClockMs();
    const known = this.head && this.head.expiry > now ? this.head : undefined;
    if (known && !isUrgent && Math.abs(now - known.readAt) < READ_HEAD_EVERY_MS) return 0;
    const consumer = hasDeadLetters ? await consumers.info(name, CONSUMER) : undefined;
    const from = Math.max(firstSequence, (consumer?.delivered.stream_seq ?? 0) + 1);
    if (known?.from === from) return 0;
    this.head = undefined;
    let dropped = 0;
    for (let reads = 0; reads < DELETES_AT_ONCE; reads++) {
      const query = { seq: from, next_by_subj: subject };
      const message = await streams.getMessage(name, query);
      if (!message) break;
      const expiry = expiryOf(message.header);
      if (expiry > wallClockMs()) {
        this.head = { from, expiry, readAt: now };
        break;
      }
      dropped += await this.delete([message.seq]);
    }
    return dropped;
  }

  /**
   * Drops the oldest messages that are not in flight, until the channel is within its limits. The
   * newest stays, unless `incomingBytes` are to follow it. JetStream's own policy would spare none.
   */
  async dropOldest(incomingBytes = 0): Promise<number> {
    const { capacity, maxBytes } = this.stream.rule;
    let dropped = 0;
    // Sizes are known only on average, so it starts with few and measures again.
    for (let most = 1; ; most *= 4) {
      const state = await this.stream.state();
      const excessBytes = state.bytes + incomingBytes - maxBytes;
      const forBytes = Math.min(most, Math.ceil((excessBytes * state.messages) / state.bytes));
      const excess = Math.max(state.messages - capacity, forBytes);
      if (!(excess > 0)) return dropped;
      const count = await this.dropFirst(excess, state, incomingBytes > 0 ? 0 : 1);
      if (count === 0) return dropped;
      dropped += count;
    }
  }

  /** It names sequences and not a count, so brokers that do this at once drop the same messages. */
  private async dropFirst(excess: number, state: StreamState, spared: number): Promise<number> {
    const { consumers, streams } = this.jetStream.manager;
    const { name } = this.stream;
    const { delivered, num_ack_pending: unsettled } = await consumers.info(name, CONSUMER);
    const delayed = unsettled > 0 ? await this.dropDelayed(excess) : 0;
    if (delayed > 0) return delayed;
    // Those that were never delivered are the stream's last, with no gaps among them.
    const oldest = state.last_seq + 1 - (state.messages - unsettled);
    const first = Math.max(oldest, delivered.stream_seq + 1);
    const end = Math.min(first + excess, state.last_seq + 1 - spared);
    if (end <= first) return 0;
    if (unsettled === 0) return (await streams.purge(name, { seq: end })).purged;
    const length = Math.min(end - first, DELETES_AT_ONCE);
    return this.delete(Array.from({ length }, (_, index) => first + index));
  }

  /** Reads the notes of `QueueStream.noteDelay`, and removes those that are used or out of date. */
  private async dropDelayed(most: number): Promise<number> {
    const { manager, subjects } = this.jetStream;
    const filter = { subjects_filter: `${this.stream.delaysSubject}.>` };
    const info = await manager.streams.info(subjects.returnsStream, filter).catch(() => undefined);
    const now = wallClockMs();
    const notes = Object.keys(info?.state.subjects ?? {}).map((subject) => {
      const [sequence, until] = subject.split(".").slice(-2).map(Number);
      return { subject, sequence: sequence!, isOver: until! <= now };
    });
    const waiting = notes.filter(({ isOver }) => !isOver).sort((a, b) => a.sequence - b.sequence);
    const chosen = waiting.slice(0, Math.min(most, DELETES_AT_ONCE));
    const dropped = await this.delete(chosen.map(({ sequence }) => sequence));
    const spent = [...chosen, ...notes.filter(({ isOver }) => isOver).slice(0, DELETES_AT_ONCE)];
    await Promise.all(
      spent.map(({ subject }) =>
        manager.streams.purge(subjects.returnsStream, { filter: subject }),
      ),
    );
    return dropped;
  }

  /** Gives how many were still there. JetStream refuses one that another broker has just taken. */
  private async delete(sequences: number[]): Promise<number> {
    const { streams } = this.jetStream.manager;
    const deletions = sequences.map((sequence) =>
      streams.deleteMessage(this.stream.name, sequence, false).catch((error: unknown) => {
        if (typeof codeOf(error) !== "number") throw error;
        return false;
      }),
    );
    return (await Promise.all(deletions)).filter(Boolean).length;
  }
}
