import { Operation } from "../../client/link/operation";
import type { Session } from "../../client/session";
import { HeadraceError } from "../../api/errors";
import type { IncomingBatch, IncomingOp } from "../../wire/read-batch";
import { OpKind } from "../../wire/schema";
import { PendingOp } from "../ops/pending-op";
import { costOf, fieldsOf, type Parcel, parcel, parcelOf, result, withBody } from "../ops/parcel";

const MAX_CALL_ID = 2 ** 30;

/** The local client behind an op that the broker has forwarded. */
export interface ForwardedFrom {
  clientSerial: number;
  ticket: number;
  /** For a group send: whether its sender waits, and what to release once it has crossed. */
  awaited: boolean;
  cost: number;
}

export interface LocalBrokerListener {
  forwarded(op: Parcel, from: ForwardedFrom): void;
  interest(op: IncomingOp): void;
  buffered(group: string, serial: number): void;
  barrier(from: Pick<ForwardedFrom, "clientSerial" | "ticket">): void;
}

/** An op that the bridge applies here for somebody else, who gets the answers. */
class ProxiedOp extends Operation {
  private isWaiting = false;

  constructor(
    private readonly pending: PendingOp,
    /** Called once, when the broker no longer holds the op itself. */
    private onApplied: (() => void) | undefined,
  ) {
    super(fieldsOf(pending.op));
  }

  override confirmed(): void {
    if (this.isWaiting) return;
    this.applied();
    if (this.count === 0) this.pending.answer(result());
    else if (this.kind !== OpKind.Request) this.pending.accept();
  }

  override progressed(done: number): boolean {
    if (done > this.pending.done) this.pending.accept(done);
    if (done === this.count) this.applied();
    return (this.isWaiting = done < this.count);
  }

  override refused(error: HeadraceError, first: number, count: number): void {
    this.pending.done = first;
    this.pending.refuse(error, count);
    if (first + count === this.count) this.applied();
  }

  override answered(report: Uint8Array): void {
    this.pending.answer(withBody(OpKind.Result, report));
  }

  override abandoned(error: HeadraceError): void {
    this.withdraw();
    this.pending.refuse(error);
    this.applied();
  }

  private applied(): void {
    this.onApplied?.();
    this.onApplied = undefined;
  }
}

/** The bridge's link to its own broker. native/server/bridge.h is the other end. */
export class LocalBroker {
  private from: ForwardedFrom | undefined;
  private readonly calls = new Map<number, PendingOp>();
  private lastCallId = 0;
  private proxiedBytes = 0;

  constructor(private readonly session: Session) {}

  async attach(listener: LocalBrokerListener): Promise<void> {
    this.session.intercept = (batch, op) => this.intercept(listener, batch, op);
    await this.session.perform(fieldsOf(parcel(OpKind.Attach)));
  }

  /** Passes an op to a local client as if it were the broker's. */
  sendToClient(clientSerial: number, op: Parcel): void {
    this.add(parcel(OpKind.To, { id: clientSerial }));
    this.add(op);
  }

  pendingOpOf(
    op: Parcel,
    { clientSerial, ticket }: Pick<ForwardedFrom, "clientSerial" | "ticket">,
  ): PendingOp {
    return new PendingOp(op, (answer) =>
      this.sendToClient(clientSerial, { ...answer, id: op.id, number: ticket }),
    );
  }

  release(counts: { bytes?: number; interests?: number; uncrossed?: number }): void {
    const { bytes = 0, interests = 0, uncrossed = 0 } = counts;
    this.add(parcel(OpKind.Released, { number: bytes, amount: interests, extra: uncrossed }));
  }

  /** No other broker has members of the `group`, or of the groups of the kept sends `upTo` a serial. */
  noRemoteMembers({ group = "", upTo = 0 }: { group?: string; upTo?: number }): void {
    this.add(parcel(OpKind.Unheard, { name: group, number: upTo }));
  }

  flushBuffered(): void {
    this.add(parcel(OpKind.MayBeHeard));
  }

  /** Applies the op to this broker alone. */
  apply(pending: PendingOp): void {
    const { outbox } = this.session;
    const cost = costOf(pending.op);
    // The broker ends the link of a client that has too much waiting, and this link must not end.
    if (this.proxiedBytes + cost > this.session.link.limits.maxOutboxBytes) {
      const reason = "Too much from other brokers is waiting at this one (its maxOutboxBytes).";
      return pending.refuse(new HeadraceError("BROKER_FULL", reason));
    }
    this.proxiedBytes += cost;
    const id = pending.op.kind === OpKind.Request ? this.registerCall(pending) : 0;
    const proxied = new ProxiedOp(pending, () => (this.proxiedBytes -= cost));
    proxied.id = id;
    pending.onFollowUp = (followUp) => {
      // A ticket is known only once its op was sent.
      if (!proxied.wasSent) outbox.flush();
      if (!proxied.wasSent && followUp.kind === OpKind.CancelSend) return;
      this.add({ ...followUp, id, number: Math.max(0, proxied.ticket) });
      if (followUp.kind !== OpKind.CancelCall) return;
      this.calls.delete(id);
      pending.end();
    };
    outbox.add(proxied, pending.op.kind !== OpKind.GroupSend);
    outbox.addMessages(pending.op.lengths, pending.op.bodies);
  }

  private registerCall(pending: PendingOp): number {
    do this.lastCallId = (this.lastCallId % MAX_CALL_ID) + 1;
    while (this.calls.has(this.lastCallId));
    this.calls.set(this.lastCallId, pending);
    return this.lastCallId;
  }

  private add(op: Parcel): void {
    this.session.outbox.add(new Operation(fieldsOf(op)));
    if (op.lengths.length > 0) this.session.outbox.addMessages(op.lengths, op.bodies);
  }

  private intercept(listener: LocalBrokerListener, batch: IncomingBatch, op: IncomingOp): boolean {
    const { from } = this;
    this.from = undefined;
    if (from) {
      listener.forwarded(parcelOf(batch, op), from);
    } else if (op.kind === OpKind.From) {
      this.from = {
        clientSerial: op.id,
        ticket: op.number,
        awaited: op.mode === 1,
        cost: op.amount,
      };
    } else if (op.kind === OpKind.Interest) {
      listener.interest(op);
    } else if (op.kind === OpKind.Kept) {
      listener.buffered(op.name, op.number);
    } else if (op.kind === OpKind.Barrier) {
      listener.barrier({ clientSerial: op.id, ticket: op.number });
    } else if (op.kind === OpKind.Reply || op.kind === OpKind.CallFailed) {
      const caller = this.calls.get(op.id);
      caller?.answer(parcelOf(batch, op));
      if (caller?.hasEnded) this.calls.delete(op.id);
    } else {
      return false;
    }
    return true;
  }
}
