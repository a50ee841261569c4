import { setImmediate } from "../../util/timers";
import { IncomingBatch } from "../../wire/read-batch";
import { NO_BYTES } from "../../wire/schema";
import { groupMessagesIn } from "../ops/bridge-ops";
import { type Parcel, parcelOf } from "../ops/parcel";
import * as envelopes from "./envelope";
import { type Carrier, Outgoing, type Part } from "./outgoing";

const HEARTBEAT_MS = 1000;
/** After this, nothing more is sent to it or waited for, until each hears the other again. */
const SILENCE_MS = 4000;
/** Until this, what needs it is refused. Afterwards the cluster carries on as if it had ended. */
const PRESUMED_DEAD_MS = 30_000;

/** What a peer needs of its own broker. */
export interface PeerHost {
  readonly id: string;
  readonly maxPayload: number;
  /** Returns false if NATS is away. NATS reports it if nobody gets the envelope. */
  publish(peer: Peer, sequence: number, envelope: Buffer): boolean;
  receive(peer: Peer, op: Parcel): void;
  /** Calls back once the broker has applied all that has been received. */
  afterApplied(callback: () => void): void;
  /** Some of its envelopes never came. */
  missedFrom(peer: Peer): void;
  /** It may lack any envelope before this one. */
  missedBy(peer: Peer, gapEnd: number): void;
  fellSilent(peer: Peer): void;
  countUncrossed(groupMessages: number): void;
}

/**
 * Another broker, and the numbered envelopes to and from it. They arrive in order and at most once.
 * Both sides learn of a gap, and one of them counts the group messages that were in it.
 */
export class Peer implements Carrier {
  hasBeenHeard = false;
  /** NATS has said that nobody listens for it, and it has not been heard since. */
  hasBounced = false;
  /** The time since it was heard, less that in which this broker had no NATS. */
  unheardMs = 0;

  private readonly outgoing = new Outgoing(this);
  private readonly firstSequence = this.outgoing.sent.sequence;
  private readonly received: envelopes.Receipt = { sequence: 0, groupMessages: 0, gapEnd: 0 };
  private applied = { ...this.received };
  private parts: Buffer[] = [];
  private accountedFor = 0;
  private knownGapEnd = 0;
  private lastDropped = 0;
  private silentMs = 0;
  private idleMs = 0;
  private isFlushDue = false;
  private isReceiptDue = false;

  constructor(
    readonly id: string,
    /** By which this broker's native side knows it. */
    readonly number: number,
    private readonly host: PeerHost,
  ) {}

  get isPresumedDead(): boolean {
    return this.unheardMs >= PRESUMED_DEAD_MS;
  }

  get isSilent(): boolean {
    return this.silentMs >= SILENCE_MS || this.isPresumedDead;
  }

  get maxContentBytes(): number {
    return this.host.maxPayload - envelopes.HEADER_BYTES;
  }

  /** Returns the number of the op's envelope. It leaves at the end of this turn of the event loop. */
  send(op: Parcel): number {
    this.flushSoon();
    return this.outgoing.add(op);
  }

  /** Resolves once it has applied all that it was sent, or that is no longer waited for. */
  settled(): Promise<void> {
    return this.outgoing.settled();
  }

  publish(part: Part): Buffer | undefined {
    const envelope = this.isSilent ? undefined : this.transmit(part, part.flags, part.content);
    if (!envelope) this.lastDropped = part.sequence;
    return envelope;
  }

  /** Nobody got this envelope. */
  bounced(sequence: number): void {
    this.hasBounced = true;
    this.lastDropped = Math.max(this.lastDropped, sequence);
    this.stopWaiting(sequence);
  }

  /** Gives up on the envelopes that are on their way. */
  stopWaiting(upTo = Infinity): void {
    this.outgoing.settle(upTo);
    this.outgoing.flush();
  }

  /** It is gone for good. */
  end(): void {
    this.unheardMs = Infinity;
    this.stopWaiting();
  }

  /** This broker has NATS again, and must not blame the peer for the silence. */
  reconnected(): void {
    this.silentMs = 0;
    this.sendReceipt();
  }

  sendReceipt(): void {
    this.isReceiptDue = true;
    this.flushSoon();
  }

  receive(header: envelopes.Header, content: Buffer): void {
    const { position, receipt } = header;
    const { received } = this;
    this.hasBeenHeard = true;
    this.hasBounced = false;
    if (this.isUnheard) this.sendReceipt();
    this.unheardMs = 0;
    // A route that works only one way is as good as none.
    if (!(header.flags & envelopes.NOT_HEARING)) this.silentMs = 0;
    // One that others overtook, as its sender moved to another NATS node, has counted as a gap.
    const expected = received.sequence + (content.length > 0 ? 1 : 0);
    if (position.sequence < expected) return;
    if (position.sequence > expected) {
      received.gapEnd = position.sequence + (content.length > 0 ? 0 : 1);
      this.parts = [];
      this.host.missedFrom(this);
    }
    if (position.sequence > received.sequence) this.take(header, content);

    // An earlier receipt is for envelopes from before this broker forgot the peer and met it again.
    if (receipt.sequence >= this.firstSequence)
      this.accountedFor = Math.max(this.accountedFor, receipt.groupMessages);
    this.outgoing.confirm(receipt.sequence);
    this.outgoing.flush();
    const gapEnd = Math.max(receipt.gapEnd, this.lastDropped && this.lastDropped + 1);
    if (gapEnd > this.knownGapEnd && !this.isSilent)
      this.host.missedBy(this, (this.knownGapEnd = gapEnd));
  }

  tick(elapsedMs: number, hasNats: boolean): void {
    const wasSilent = this.isSilent;
    this.silentMs += elapsedMs;
    if (hasNats) this.unheardMs += elapsedMs;
    if ((this.idleMs += elapsedMs) >= HEARTBEAT_MS) this.sendReceipt();
    if (!this.isSilent) return;
    this.stopWaiting();
    if (!wasSilent) this.host.fellSilent(this);
    // One that has ended misses nothing. If it has not, it counts the rest when it is back.
    if (this.isPresumedDead || this.accountedFor >= this.outgoing.groupMessages) return;
    this.host.countUncrossed(this.outgoing.groupMessages - this.accountedFor);
    this.accountedFor = this.outgoing.groupMessages;
  }

  private get isUnheard(): boolean {
    return this.isSilent && this.unheardMs >= SILENCE_MS;
  }

  private take({ flags, position, accountedFor }: envelopes.Header, content: Buffer): void {
    const { received } = this;
    received.sequence = position.sequence;
    if (flags & envelopes.FIRST_PART || (content.length > 0 && this.parts.length > 0))
      this.parts.push(content);
    if (content.length === 0 || flags & envelopes.LAST_PART) {
      const arrived = this.parts.length > 0 ? this.passOn(this.parts.splice(0)) : 0;
      const missed =
        position.groupMessages - arrived - Math.max(received.groupMessages, accountedFor);
      if (missed > 0) this.host.countUncrossed(missed);
      received.groupMessages = position.groupMessages;
    }
    const applied = { ...received };
    this.host.afterApplied(() => {
      this.applied = applied;
      this.sendReceipt();
    });
  }

  /** Returns how many group messages the batch held. */
  private passOn(parts: Buffer[]): number {
    const batch = new IncomingBatch(parts.length === 1 ? parts[0]! : Buffer.concat(parts));
    let groupMessages = 0;
    for (const op of batch.ops) {
      const parcel = parcelOf(batch, op);
      groupMessages += groupMessagesIn(parcel);
      this.host.receive(this, parcel);
    }
    return groupMessages;
  }

  private transmit(
    position: envelopes.Position,
    flags: number,
    content: Uint8Array,
  ): Buffer | undefined {
    const { host, accountedFor, applied: receipt } = this;
    const header = { from: host.id, flags, position, accountedFor, receipt };
    const envelope = envelopes.writeEnvelope(header, content);
    this.isReceiptDue = false;
    this.idleMs = 0;
    return host.publish(this, content.length > 0 ? position.sequence : 0, envelope)
      ? envelope
      : undefined;
  }

  private flushSoon(): void {
    if (this.isFlushDue) return;
    this.isFlushDue = true;
    setImmediate(() => {
      this.isFlushDue = false;
      if (this.unheardMs === Infinity) return;
      this.outgoing.flush();
      const flags = this.isUnheard ? envelopes.NOT_HEARING : 0;
      if (this.isReceiptDue) this.transmit(this.outgoing.sent, flags, NO_BYTES);
    });
  }
}
