import { namesOf, readReport } from "../../wire/report";
import { OpKind, type Report } from "../../wire/schema";
import { PendingOp } from "../ops/pending-op";
import type { RemoteOps } from "./remote-ops";
import type { LocalBroker } from "../local/local-broker";
import * as ops from "../ops/forwarded-ops";
import type { Parcel } from "../ops/parcel";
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

  /** `more` adds to the report's total. */
  async run(pending: PendingOp, more: Promise<number> = Promise.resolve(0)): Promise<void> {
    try {
      const [added, answers] = await Promise.all([more, this.askAll(pending.op)]);
      const reports = [...answers.values()];
      const total = reports.reduce((sum, report) => sum + report.number(), added);
      pending.answer(ops.result([...new Set(reports.flatMap(namesOf))], total));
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
      const discard = ops.groupDiscard({ group: op.name, channel: ops.memberOf(op) });
      await Promise.all(holders.slice(1).map((id) => this.ask(id, discard)));
      pending.answer(ops.result());
    } catch (error) {
      pending.refuse(error);
    }
  }

  /** The brokers that have a membership, in an order that all agree on. */
  private async holdersOf(add: Parcel): Promise<string[]> {
    const answers = await this.askAll(ops.groupMembers(add.name));
    const member = ops.memberOf(add);
    return [...answers.keys()].filter((id) => namesOf(answers.get(id)!).includes(member)).sort();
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
    const pending = new PendingOp(op, (answer) => {
      if (answer.kind === OpKind.Result) return resolve(readReport(answer.bodies));
      const error = ops.errorOf(answer);
      if (error.code === "OUTCOME_UNKNOWN") resolve(undefined);
      else reject(error);
    });
    ask(pending, () => resolve(undefined));
  });
}
