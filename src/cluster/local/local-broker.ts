import { Operation } from "../../client/link/operation";
import type { Session } from "../../client/session";
import { HeadraceError } from "../../api/errors";
import type { Failure } from "../../api/jobs";
import { announce } from "../../wire/ops";
import type { IncomingBatch, IncomingOp } from "../../wire/read-batch";
import { OpKind } from "../../wire/schema";
import { PendingOp } from "../ops/pending-op";
import * as bridge from "../ops/bridge-ops";
import * as ops from "../ops/forwarded-ops";
import { costOf, fieldsOf, type Parcel, parcelOf } from "../ops/parcel";
import { ProxiedOp } from "./proxied-op";

const MAX_CALL_ID = 2 ** 30;

export interface LocalBrokerListener {
  forwarded(op: Parcel, from: bridge.ForwardedFrom): void;
  groupCopies(copies: Parcel): void;
  interest(interest: bridge.Interest): void;
  barrier(barrier: bridge.Barrier): void;
}

/** The bridge's link to its own broker. The C++ class Bridge is the other end. */
export class LocalBroker {
  isAttached = false;

  private from: bridge.ForwardedFrom | undefined;
  private readonly calls = new Map<number, PendingOp>();
  private lastCallId = 0;
  private proxiedBytes = 0;

  constructor(private readonly session: Session) {}

  async attach(listener: LocalBrokerListener): Promise<void> {
    this.session.intercept = (batch, op) => this.intercept(listener, batch, op);
    this.isAttached = true;
    await this.session.perform(fieldsOf(bridge.attach()));
  }

  /** Passes an op to a local client as if it were the broker's. */
  sendToClient(clientSerial: number, op: Parcel): void {
    this.add(bridge.replyTo(clientSerial));
    this.add(op);
  }

  /** Its answers go to the local client that sent it. */
  pendingOpOf(op: Parcel, { clientSerial, ticket }: bridge.ClientTicket): PendingOp {
    return new PendingOp(op, (answer) =>
      this.sendToClient(clientSerial, ops.addressed(answer, op.id, ticket)),
    );
  }

  release(counts: bridge.Released): void {
    if (this.isAttached) this.add(bridge.released(counts));
  }

  remoteGroup(pattern: string, peerNumber: number, present: boolean): void {
    this.add(bridge.remoteGroup(pattern, peerNumber, present));
  }

  applyGroupCopies(copies: Parcel): void {
    this.add(copies);
  }

  clientElsewhere(clientId: string, peerNumber: number): void {
    if (this.isAttached) this.add(bridge.clientElsewhere(clientId, peerNumber));
  }

  /** Calls back once the broker has applied all that it has been given. */
  afterApplied(callback: () => void): void {
    this.session.outbox.add(
      Object.assign(new Operation(announce()), { confirmed: callback }),
      true,
    );
  }

  private submit(operation: Operation, { lengths, bodies }: Parcel, isUrgent = false): void {
    this.session.outbox.add(operation, isUrgent);
    if (lengths.length > 0) this.session.outbox.addMessages(lengths, bodies);
  }

  /** Applies the op to this broker alone. With a failure, it is the send of a dead letter. */
  apply(pending: PendingOp, failure?: Failure): void {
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
      this.add(ops.addressed(followUp, id, Math.max(0, proxied.ticket)));
      if (followUp.kind !== OpKind.CancelCall) return;
      this.calls.delete(id);
      pending.end();
    };
    if (failure) this.add(ops.failure(failure));
    this.submit(proxied, pending.op, true);
  }

  private registerCall(pending: PendingOp): number {
    do this.lastCallId = (this.lastCallId % MAX_CALL_ID) + 1;
    while (this.calls.has(this.lastCallId));
    this.calls.set(this.lastCallId, pending);
    return this.lastCallId;
  }

  private add(op: Parcel): void {
    this.submit(new Operation(fieldsOf(op)), op);
  }

  private intercept(listener: LocalBrokerListener, batch: IncomingBatch, op: IncomingOp): boolean {
    const { from } = this;
    this.from = undefined;
    if (from) {
      listener.forwarded(parcelOf(batch, op), from);
      return true;
    }
    const notice = bridge.readBridgeOp(op);
    if (notice?.type === "forwardedFrom") {
      this.from = notice;
    } else if (notice?.type === "interest") {
      listener.interest(notice);
    } else if (notice?.type === "barrier") {
      listener.barrier(notice);
    } else if (op.kind === bridge.GROUP_COPIES) {
      listener.groupCopies(parcelOf(batch, op));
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
