import { Operation } from "../client/link/operation";
import type { Session } from "../client/session";
import { close } from "../wire/ops";
import { HeadraceError } from "../api/errors";
import type { IncomingBatch, IncomingOp } from "../wire/read-batch";
import { OpKind } from "../wire/schema";
import { Asker } from "./pending-op";
import { costOf, fieldsOf, type Parcel, parcel, parcelOf, result, withBody } from "./parcel";

const MAX_CALL_ID = 2 ** 30;

/** The local client behind an op that the broker has handed over. */
export interface Origin {
  peer: number;
  ticket: number;
  /** For a group send: whether its sender waits, and what to release once it has crossed. */
  awaited: boolean;
  cost: number;
}

export interface HomeListener {
  handedOver(op: Parcel, origin: Origin): void;
  interest(op: IncomingOp): void;
  kept(group: string, serial: number): void;
  barrier(origin: Pick<Origin, "peer" | "ticket">): void;
}

/** An op that the bridge applies here for somebody else, who gets the answers. */
class Errand extends Operation {
  private isWaiting = false;

  constructor(
    private readonly asker: Asker,
    /** Called once, when the broker no longer holds the op itself. */
    private onApplied: (() => void) | undefined,
  ) {
    super(fieldsOf(asker.op));
  }

  override confirmed(): void {
    if (this.isWaiting) return;
    this.applied();
    if (this.count === 0) this.asker.answer(result());
    else if (this.kind !== OpKind.Request) this.asker.accept();
  }

  override progressed(done: number): boolean {
    if (done > this.asker.done) this.asker.accept(done);
    if (done === this.count) this.applied();
    return (this.isWaiting = done < this.count);
  }

  override refused(error: HeadraceError, first: number, count: number): void {
    this.asker.done = first;
    this.asker.refuse(error, count);
    if (first + count === this.count) this.applied();
  }

  override answered(report: Uint8Array): void {
    this.asker.answer(withBody(OpKind.Result, report));
  }

  override abandoned(error: HeadraceError): void {
    this.withdraw();
    this.asker.refuse(error);
    this.applied();
  }

  private applied(): void {
    this.onApplied?.();
    this.onApplied = undefined;
  }
}

/** The bridge's link to its own broker. native/server/bridge.h is the other end. */
export class Home {
  private origin: Origin | undefined;
  private readonly calls = new Map<number, Asker>();
  private lastCallId = 0;
  private errandBytes = 0;

  constructor(private readonly session: Session) {}

  async attach(listener: HomeListener): Promise<void> {
    this.session.intercept = (batch, op) => this.intercept(listener, batch, op);
    await this.session.perform({ ...close(), kind: OpKind.Attach });
  }

  /** Passes an op to a local client as if it were the broker's. */
  tell(peer: number, op: Parcel): void {
    this.add(parcel(OpKind.To, { id: peer }));
    this.add(op);
  }

  askerOf(op: Parcel, { peer, ticket }: Pick<Origin, "peer" | "ticket">): Asker {
    return new Asker(op, (answer) => this.tell(peer, { ...answer, id: op.id, number: ticket }));
  }

  release(counts: { bytes?: number; interests?: number; uncrossed?: number }): void {
    const { bytes = 0, interests = 0, uncrossed = 0 } = counts;
    this.add(parcel(OpKind.Released, { number: bytes, amount: interests, extra: uncrossed }));
  }

  /** No other broker has members of the `group`, or of the groups of the kept sends `upTo` a serial. */
  unheard({ group = "", upTo = 0 }: { group?: string; upTo?: number }): void {
    this.add(parcel(OpKind.Unheard, { name: group, number: upTo }));
  }

  mayBeHeard(): void {
    this.add(parcel(OpKind.MayBeHeard));
  }

  /** Applies the asker's op to this broker alone. */
  apply(asker: Asker): void {
    const { outbox } = this.session;
    const cost = costOf(asker.op);
    // The broker ends the link of a client that has too much waiting, and this link must not end.
    if (this.errandBytes + cost > this.session.link.limits.maxOutboxBytes) {
      const reason = "Too much from other brokers is waiting at this one (its maxOutboxBytes).";
      return asker.refuse(new HeadraceError("BROKER_FULL", reason));
    }
    this.errandBytes += cost;
    const id = asker.op.kind === OpKind.Request ? this.enrolCall(asker) : 0;
    const errand = new Errand(asker, () => (this.errandBytes -= cost));
    errand.id = id;
    asker.onFollowUp = (followUp) => {
      // A ticket is known only once its op has left.
      if (!errand.wasSent) outbox.flush();
      if (!errand.wasSent && followUp.kind === OpKind.CancelSend) return;
      this.add({ ...followUp, id, number: Math.max(0, errand.ticket) });
      if (followUp.kind !== OpKind.CancelCall) return;
      this.calls.delete(id);
      asker.end();
    };
    outbox.add(errand, asker.op.kind !== OpKind.GroupSend);
    outbox.addMessages(asker.op.lengths, asker.op.bodies);
  }

  private enrolCall(asker: Asker): number {
    do this.lastCallId = (this.lastCallId % MAX_CALL_ID) + 1;
    while (this.calls.has(this.lastCallId));
    this.calls.set(this.lastCallId, asker);
    return this.lastCallId;
  }

  private add(op: Parcel): void {
    this.session.outbox.add(new Operation(fieldsOf(op)));
    if (op.lengths.length > 0) this.session.outbox.addMessages(op.lengths, op.bodies);
  }

  private intercept(listener: HomeListener, batch: IncomingBatch, op: IncomingOp): boolean {
    const { origin } = this;
    this.origin = undefined;
    if (origin) {
      listener.handedOver(parcelOf(batch, op), origin);
    } else if (op.kind === OpKind.From) {
      this.origin = { peer: op.id, ticket: op.number, awaited: op.mode === 1, cost: op.amount };
    } else if (op.kind === OpKind.Interest) {
      listener.interest(op);
    } else if (op.kind === OpKind.Kept) {
      listener.kept(op.name, op.number);
    } else if (op.kind === OpKind.Barrier) {
      listener.barrier({ peer: op.id, ticket: op.number });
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
