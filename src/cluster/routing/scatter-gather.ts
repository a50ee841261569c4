import { errorFrom } from "../../wire/read-batch";
import { namesOf, readReport } from "../../wire/report";
import { Code, OpKind, type Report } from "../../wire/schema";
import { PendingOp } from "../ops/pending-op";
import type { RemoteOps } from "./remote-ops";
import type { LocalBroker } from "../local/local-broker";
import { type Parcel, parcel, result } from "../ops/parcel";
import type { Roster } from "../nats/roster";
import type { Subjects } from "../nats/subjects";

/** Puts one query to every broker, and adds up the answers. */
export class ScatterGather {
  constructor(
    private readonly localBroker: LocalBroker,
    private readonly remoteOps: RemoteOps,
    private readonly roster: Roster,
    private readonly subjects: Subjects,
  ) {}

  /** `more` adds to the report's number. */
  async run(pending: PendingOp, more: Promise<number> = Promise.resolve(0)): Promise<void> {
    try {
      const [added, answers] = await Promise.all([more, this.askAll(pending.op)]);
      const reports = [...answers.values()];
      const number = reports.reduce((sum, report) => sum + report.number(), added);
      pending.answer(result([...new Set(reports.flatMap(namesOf))], number));
    } catch (error) {
      pending.refuse(error);
    }
  }

  /** Adds a cluster channel to a group at one broker only, since each would store its own copy. */
  async addOnce(pending: PendingOp): Promise<void> {
    const { op } = pending;
    try {
      let holders = await this.holdersOf(op);
      if (holders[0] === undefined || !(await this.ask(holders[0], op))) {
        await this.ask(this.roster.ownId, op);
        // Others may be doing the same. Whoever looks last sees them all.
        holders = await this.holdersOf(op);
      }
      const discard = parcel(OpKind.GroupDiscard, op);
      await Promise.all(holders.slice(1).map((id) => this.ask(id, discard)));
      pending.answer(result());
    } catch (error) {
      pending.refuse(error);
    }
  }

  /** The brokers that have a membership, in an order that all agree on. */
  private async holdersOf({ name, other }: Parcel): Promise<string[]> {
    const answers = await this.askAll(parcel(OpKind.GroupMembers, { name }));
    return [...answers.keys()].filter((id) => namesOf(answers.get(id)!).includes(other)).sort();
  }

  private async askAll(op: Parcel): Promise<Map<string, Report>> {
    const ids = [this.roster.ownId, ...this.roster.others];
    const reports = await Promise.all(ids.map((id) => this.ask(id, op)));
    return new Map(reports.flatMap((report, index) => (report ? [[ids[index]!, report]] : [])));
  }

  private async ask(id: string, op: Parcel): Promise<Report | undefined> {
    if (id === this.roster.ownId) return collect(op, (pending) => this.localBroker.apply(pending));
    const subject = this.subjects.broker(id);
    const report = await collect(op, (pending, gone) => this.remoteOps.ask(subject, pending, gone));
    if (!report) this.roster.forget(id);
    return report;
  }
}

/** Gives nothing for a broker that has gone or fallen silent. */
function collect(
  op: Parcel,
  ask: (pending: PendingOp, gone: () => void) => void,
): Promise<Report | undefined> {
  return new Promise((resolve, reject) => {
    const pending = new PendingOp(op, ({ kind, mode, bodies }) => {
      if (kind === OpKind.Result) resolve(readReport(bodies));
      else if (mode === (Code.OUTCOME_UNKNOWN as number)) resolve(undefined);
      else reject(errorFrom(mode, Buffer.from(bodies).toString()));
    });
    ask(pending, () => resolve(undefined));
  });
}
