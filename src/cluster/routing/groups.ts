import { Operation } from "../../client/link/operation";
import type { HeadraceError } from "../../api/errors";
import { queueMicrotask } from "../../util/timers";
import type { LocalBroker } from "../local/local-broker";
import type { NatsPublisher } from "../nats/publisher";
import type { ForwardedFrom } from "../ops/bridge-ops";
import { fieldsOf, type Parcel } from "../ops/parcel";
import type { PendingOp } from "../ops/pending-op";
import type { Directory } from "../peers/directory";
import type { Peer } from "../peers/peer";

/** The group sends of one batch from the broker. */
interface Sends {
  cost: number;
  uncrossed: number;
  readonly awaited: PendingOp[];
  readonly peers: Set<Peer>;
}

/** Another broker's group send, which nobody awaits. The window to each peer bounds these. */
class RemoteGroupSend extends Operation {
  constructor(
    op: Parcel,
    private readonly localBroker: LocalBroker,
  ) {
    super(fieldsOf(op));
  }

  override refused(_error: HeadraceError, _first: number, count: number): void {
    this.localBroker.release({ uncrossed: count });
  }
}

/** Copies group sends to the brokers that have members. */
export class Groups {
  private sends: Sends | undefined;

  constructor(
    private readonly publisher: NatsPublisher,
    private readonly directory: Directory,
    private readonly localBroker: LocalBroker,
  ) {}

  /** The send has succeeded here already, so a failure to cross is counted and not refused. */
  send(op: Parcel, from: ForwardedFrom): void {
    const sends = this.sends ?? this.startSends();
    const receivers = this.directory.receiversOf(op.name);
    sends.cost += from.cost;
    if (from.awaited) sends.awaited.push(this.localBroker.pendingOpOf(op, from));
    if (!this.publisher.connected) {
      // A broker may have gained members that this one has not heard of.
      const living = receivers.filter(({ isPresumedDead }) => !isPresumedDead);
      sends.uncrossed += op.lengths.length * Math.max(1, living.length);
      return;
    }
    for (const peer of receivers) {
      peer.send(op);
      sends.peers.add(peer);
    }
  }

  receive(op: Parcel): void {
    this.localBroker.submit(new RemoteGroupSend(op, this.localBroker), op);
  }

  private startSends(): Sends {
    const sends: Sends = { cost: 0, uncrossed: 0, awaited: [], peers: new Set() };
    queueMicrotask(() => {
      this.sends = undefined;
      void Promise.all(Array.from(sends.peers, (peer) => peer.settled())).then(() => {
        this.localBroker.release({ bytes: sends.cost, uncrossed: sends.uncrossed });
        for (const pending of sends.awaited) pending.accept();
      });
    });
    return (this.sends = sends);
  }
}
