import { setImmediate } from "../../util/timers";
import { OpKind } from "../../wire/schema";
import { PendingOp } from "../ops/pending-op";
import type { Arrival, NatsPublisher } from "../nats/publisher";
import type { LocalBroker } from "../local/local-broker";
import type { ForwardedFrom } from "../ops/bridge-ops";
import { refusedCountOf } from "../ops/forwarded-ops";
import type { Parcel } from "../ops/parcel";
import type { Subjects } from "../nats/subjects";

/** Copies group sends to the brokers that have members, a whole run at a time. */
export class Groups {
  /** What has been published since the last flush began. */
  private unflushed: { bytes: number; count: number; pendingOps: PendingOp[] } | undefined;

  constructor(
    private readonly publisher: NatsPublisher,
    private readonly subjects: Subjects,
    private readonly localBroker: LocalBroker,
  ) {}

  /** The send has succeeded here already, so a failure to publish is counted and not refused. */
  send(op: Parcel, from: ForwardedFrom): void {
    const unflushed = this.unflushed ?? this.startFlush();
    unflushed.bytes += from.cost;
    if (from.awaited) unflushed.pendingOps.push(this.localBroker.pendingOpOf(op, from));
    try {
      this.publisher.publish(this.subjects.group(op.name), op);
      unflushed.count += op.lengths.length;
    } catch {
      this.localBroker.release({ uncrossed: op.lengths.length });
    }
  }

  readonly receive = ({ parcel: op }: Arrival): void => {
    if (op?.kind !== OpKind.GroupSend) return;
    this.localBroker.apply(
      new PendingOp(op, (answer) => {
        if (answer.kind !== OpKind.Refused) return;
        this.localBroker.release({ uncrossed: refusedCountOf(answer) });
      }),
    );
  };

  private startFlush(): NonNullable<Groups["unflushed"]> {
    const unflushed = { bytes: 0, count: 0, pendingOps: [] as PendingOp[] };
    setImmediate(() => (this.unflushed = undefined));
    void this.publisher.flush().then((reached) => {
      this.localBroker.release({
        bytes: unflushed.bytes,
        uncrossed: reached ? 0 : unflushed.count,
      });
      for (const pending of unflushed.pendingOps) pending.accept();
    });
    return (this.unflushed = unflushed);
  }
}
