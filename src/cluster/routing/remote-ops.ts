import { HeadraceError } from "../../api/errors";
import { OpKind } from "../../wire/schema";
import * as ops from "../ops/forwarded-ops";
import { costOf, type Parcel, unpinFrame } from "../ops/parcel";
import { PendingOp } from "../ops/pending-op";
import type { Peer } from "../peers/peer";

const MAX_OPEN_BYTES = 256 * 1024 * 1024;
const MAX_ID = 2 ** 30;

const { Send, Request, GroupAdd, GroupDiscard, GroupMembers, Purge, PurgeAll } = OpKind;
const SERVED = new Set([Send, Request, GroupAdd, GroupDiscard, GroupMembers, Purge, PurgeAll]);
const FOLLOW_UPS = new Set([OpKind.CancelSend, OpKind.Pull, OpKind.CancelCall]);

/** An op that another broker is applying for this one. */
interface Asked {
  readonly pending: PendingOp;
  /** Of its envelope. */
  readonly sequence: number;
  readonly onUndelivered: () => void;
}

/** An op that this broker is applying for another. */
interface Served {
  readonly pending: PendingOp;
  /** Of the envelope with its first answer. */
  sequence: number;
}

export function brokerUnreachable(): HeadraceError {
  const message = "The broker that this needs cannot be reached through NATS. It is safe to retry.";
  return new HeadraceError("UNREACHABLE", message);
}

function outcomeUnknown(): HeadraceError {
  const message = "The link to another broker broke. This may have taken effect there.";
  return new HeadraceError("OUTCOME_UNKNOWN", message);
}

/** Has ops applied by other brokers, and applies theirs. An op's `id` ties its answers to it. */
export class RemoteOps {
  private readonly open = new WeakMap<
    Peer,
    { asked: Map<number, Asked>; served: Map<number, Served> }
  >();
  private lastId = 0;
  private openBytes = 0;

  constructor(private readonly apply: (pending: PendingOp) => void) {}

  /** `onUndelivered` is called only if the peer surely never gets the op. */
  ask(
    peer: Peer,
    pending: PendingOp,
    onUndelivered = () => pending.refuse(brokerUnreachable()),
  ): void {
    if (peer.isSilent) return onUndelivered();
    const cost = costOf(pending.op);
    if (this.openBytes + cost > MAX_OPEN_BYTES) {
      const message = "Too much is waiting for other brokers to answer.";
      return pending.refuse(new HeadraceError("BROKER_FULL", message));
    }
    const { asked } = this.openWith(peer);
    do this.lastId = (this.lastId % MAX_ID) + 1;
    while (asked.has(this.lastId));
    const id = this.lastId;
    this.openBytes += cost;
    asked.set(id, {
      pending,
      onUndelivered,
      sequence: peer.send(ops.addressed(pending.op, id, 0)),
    });
    pending.onFollowUp = (followUp) => {
      peer.send(ops.addressed(followUp, id, 0));
      if (followUp.kind !== OpKind.CancelCall) return;
      this.close(asked, id);
      pending.end();
    };
  }

  receive(peer: Peer, op: Parcel): void {
    const { asked, served } = this.openWith(peer);
    if (SERVED.has(op.kind)) return this.serve(peer, served, op);
    if (FOLLOW_UPS.has(op.kind)) return served.get(op.id)?.pending.onFollowUp?.(op);
    const waiting = asked.get(op.id);
    if (!waiting) return;
    // Its last responder left as the request came.
    if (ops.isNoResponder(op)) return this.close(asked, op.id)?.onUndelivered();
    waiting.pending.answer(op);
    if (waiting.pending.hasEnded) this.close(asked, op.id);
  }

  bounced(peer: Peer, sequence: number): void {
    const { asked } = this.openWith(peer);
    for (const [id, waiting] of asked) {
      if (waiting.sequence > sequence) return;
      if (waiting.sequence === sequence) this.close(asked, id)?.onUndelivered();
    }
  }

  /** Ends both sides of each exchange that may have lost something. */
  interrupted(peer: Peer, before: number): void {
    const { asked, served } = this.openWith(peer);
    for (const [id, { pending, sequence }] of asked) {
      if (sequence >= before) break;
      this.close(asked, id);
      peer.send(ops.addressed(ops.cancellationOf(pending.op), id, 0));
      pending.refuse(outcomeUnknown());
    }
    for (const { pending, sequence } of served.values()) {
      if (sequence >= before && before < Infinity) continue;
      const { onFollowUp } = pending;
      pending.refuse(outcomeUnknown());
      onFollowUp?.(ops.cancellationOf(pending.op));
    }
  }

  private serve(peer: Peer, served: Map<number, Served>, op: Parcel): void {
    unpinFrame(op);
    const pending = new PendingOp(op, (answer) => {
      entry.sequence = Math.min(entry.sequence, peer.send(ops.addressed(answer, op.id, 0)));
    });
    const entry = { pending, sequence: Infinity };
    served.set(op.id, entry);
    pending.onEnd = () => served.delete(op.id);
    this.apply(pending);
  }

  private close(asked: Map<number, Asked>, id: number): Asked | undefined {
    const closed = asked.get(id);
    if (asked.delete(id)) this.openBytes -= costOf(closed!.pending.op);
    return closed;
  }

  private openWith(peer: Peer): { asked: Map<number, Asked>; served: Map<number, Served> } {
    let open = this.open.get(peer);
    if (!open) this.open.set(peer, (open = { asked: new Map(), served: new Map() }));
    return open;
  }
}
