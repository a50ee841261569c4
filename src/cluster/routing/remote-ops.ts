import { HeadraceError } from "../../api/errors";
import { OpKind } from "../../wire/schema";
import { PendingOp } from "../ops/pending-op";
import type { Arrival, NatsPublisher } from "../nats/publisher";
import type { LocalBroker } from "../local/local-broker";
import * as ops from "../ops/forwarded-ops";
import { costOf, type Parcel, parcel, unpinFrame } from "../ops/parcel";
import type { Subjects } from "../nats/subjects";

const KEEP_ALIVE = parcel(OpKind.Skip);
const KEEP_ALIVE_MS = 1000;
const SILENCE_MS = 4000;
const MAX_OPEN_BYTES = 256 * 1024 * 1024;

const { Send, Request, GroupAdd, GroupDiscard, GroupMembers, Purge, PurgeAll } = OpKind;
const SERVED = new Set([Send, Request, GroupAdd, GroupDiscard, GroupMembers, Purge, PurgeAll]);
const FOLLOW_UPS = new Set([OpKind.CancelSend, OpKind.Pull, OpKind.CancelCall]);

/** One side of the exchange between two brokers about one op. */
interface RemoteOp {
  /** The other side's subject; unknown to the asking side until it has had an answer. */
  remoteSubject: string | undefined;
  /** What waits for that. */
  unsent: Parcel[];
  sentCount: number;
  receivedCount: number;
  silentMs: number;
  idleMs: number;
  /** With nothing: nobody took the op. */
  receive(parcel: Parcel | undefined): void;
  abandon(): void;
}

/** Has ops applied by other brokers, and applies theirs. Each side gives up on a silent other. */
export class RemoteOps {
  private readonly open = new Map<string, RemoteOp>();
  private lastId = 0;
  private openBytes = 0;

  constructor(
    private readonly publisher: NatsPublisher,
    private readonly subjects: Subjects,
    private readonly localBroker: LocalBroker,
  ) {
    publisher.subscribe(subjects.remoteOp(publisher.id, "*"), (arrival) => this.receive(arrival));
  }

  /** Sends the op to the broker that listens on the subject; else calls `onNoReceiver`. */
  ask(subject: string, pending: PendingOp, onNoReceiver: () => void): void {
    const own = this.subjects.remoteOp(this.publisher.id, ++this.lastId);
    const cost = costOf(pending.op);
    try {
      if (this.openBytes + cost > MAX_OPEN_BYTES) {
        throw new HeadraceError("BROKER_FULL", "Too much is waiting for other brokers to answer.");
      }
      this.publisher.publish(subject, pending.op, own, pending.op.kind === OpKind.Request);
    } catch (error) {
      return pending.refuse(error);
    }
    this.openBytes += cost;
    const close = (): void => {
      if (this.open.delete(own)) this.openBytes -= cost;
    };
    const remoteOp = this.register(own, undefined, {
      receive: (answer) => {
        if (answer && answer.kind !== OpKind.Skip) pending.answer(answer);
        if (!answer || pending.hasEnded) close();
        if (!answer && !pending.hasEnded) onNoReceiver();
      },
      abandon: () => {
        close();
        const reason = "The other broker stopped answering. This may have taken effect there.";
        pending.refuse(new HeadraceError("OUTCOME_UNKNOWN", reason));
      },
    });
    pending.onFollowUp = (followUp) => {
      this.send(own, remoteOp, followUp);
      if (followUp.kind !== OpKind.CancelCall) return;
      pending.end();
      if (remoteOp.remoteSubject) close();
    };
  }

  /** Applies an op that another broker has asked for. */
  readonly serve = ({ parcel: op, reply }: Arrival): void => {
    if (!op || !reply || !SERVED.has(op.kind)) return;
    unpinFrame(op);
    const own = this.subjects.remoteOp(this.publisher.id, ++this.lastId);
    const pending = new PendingOp(op, (answer) => this.send(own, remoteOp, answer));
    const cancel = (): void => {
      pending.onFollowUp?.(ops.cancellationOf(op));
      pending.end();
    };
    const remoteOp = this.register(own, reply, {
      receive: (followUp) => {
        if (followUp && FOLLOW_UPS.has(followUp.kind)) pending.onFollowUp?.(followUp);
      },
      abandon: cancel,
    });
    pending.onEnd = () => this.open.delete(own);
    this.localBroker.apply(pending);
    // The caller needs this side's subject at once, to pull or to cancel.
    if (op.kind === OpKind.Request && !pending.hasEnded) this.send(own, remoteOp, KEEP_ALIVE);
  };

  tick(elapsedMs: number): void {
    for (const [own, remoteOp] of this.open) {
      if ((remoteOp.silentMs += elapsedMs) > SILENCE_MS) remoteOp.abandon();
      else if (remoteOp.remoteSubject && (remoteOp.idleMs += elapsedMs) >= KEEP_ALIVE_MS) {
        this.send(own, remoteOp, KEEP_ALIVE);
      }
    }
  }

  /** What was on its way may be lost, so no remote op can be trusted to be whole. */
  abandonAll(): void {
    for (const remoteOp of this.open.values()) remoteOp.abandon();
  }

  private register(
    own: string,
    remoteSubject: string | undefined,
    handlers: Pick<RemoteOp, "receive" | "abandon">,
  ): RemoteOp {
    const remoteOp = {
      ...handlers,
      remoteSubject,
      unsent: [],
      silentMs: 0,
      idleMs: 0,
      sentCount: 0,
      receivedCount: 0,
    };
    this.open.set(own, remoteOp);
    return remoteOp;
  }

  /** Each side numbers what it sends, so that a lost part of a stream cannot go unseen. */
  private send(own: string, remoteOp: RemoteOp, op: Parcel): void {
    if (!remoteOp.remoteSubject) return void remoteOp.unsent.push(op);
    remoteOp.idleMs = 0;
    try {
      this.publisher.publish(remoteOp.remoteSubject, ops.sequenced(op, remoteOp.sentCount++), own);
    } catch {
      // The other side finds the gap, or the silence.
    }
  }

  private receive({ parcel: op, subject, reply }: Arrival): void {
    const remoteOp = this.open.get(subject);
    if (!remoteOp) return;
    if (!op) return remoteOp.remoteSubject ? remoteOp.abandon() : remoteOp.receive(undefined);
    if (ops.sequenceOf(op) !== remoteOp.receivedCount++) return remoteOp.abandon();
    remoteOp.silentMs = 0;
    remoteOp.remoteSubject = reply;
    for (const queued of remoteOp.unsent.splice(0)) this.send(subject, remoteOp, queued);
    remoteOp.receive(op);
  }
}
