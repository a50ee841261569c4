import { OpKind } from "../../wire/schema";
import { Asker } from "../pending-op";
import type { Arrival, Courier } from "../nats/publisher";
import type { Home, Origin } from "../local-broker";
import type { Parcel } from "../parcel";
import type { Subjects } from "../nats/subjects";

/** Copies group sends to the brokers that have members, a whole run at a time. */
export class Groups {
  /** What has been published since the last flush began. */
  private leaving: { bytes: number; count: number; askers: Asker[] } | undefined;

  constructor(
    private readonly courier: Courier,
    private readonly subjects: Subjects,
    private readonly home: Home,
  ) {}

  /** The send has succeeded here already, so a failure to cross is counted and not refused. */
  send(op: Parcel, origin: Origin): void {
    const leaving = this.leaving ?? this.startLeaving();
    leaving.bytes += origin.cost;
    if (origin.awaited) leaving.askers.push(this.home.askerOf(op, origin));
    try {
      this.courier.publish(this.subjects.group(op.name), op);
      leaving.count += op.lengths.length;
    } catch {
      this.home.release({ uncrossed: op.lengths.length });
    }
  }

  readonly receive = ({ parcel: op }: Arrival): void => {
    if (op?.kind !== OpKind.GroupSend) return;
    this.home.apply(
      new Asker(op, ({ kind, extra }) => {
        if (kind === OpKind.Refused) this.home.release({ uncrossed: extra });
      }),
    );
  };

  private startLeaving(): NonNullable<Groups["leaving"]> {
    const leaving = { bytes: 0, count: 0, askers: [] as Asker[] };
    setImmediate(() => (this.leaving = undefined));
    void this.courier.flush().then((reached) => {
      this.home.release({ bytes: leaving.bytes, uncrossed: reached ? 0 : leaving.count });
      for (const asker of leaving.askers) asker.accept();
    });
    return (this.leaving = leaving);
  }
}
