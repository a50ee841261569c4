import { errorFrom } from "../../wire/read-batch";
import { namesOf, readReport } from "../../wire/report";
import { Code, OpKind, type Report } from "../../wire/schema";
import { Asker } from "../pending-op";
import type { Exchanges } from "./remote-ops";
import type { Home } from "../local-broker";
import { type Parcel, parcel, result } from "../parcel";
import type { Roster } from "../nats/roster";
import type { Subjects } from "../nats/subjects";

/** Puts one query to every broker, and adds up the answers. */
export class Survey {
  constructor(
    private readonly home: Home,
    private readonly exchanges: Exchanges,
    private readonly roster: Roster,
    private readonly subjects: Subjects,
  ) {}

  /** `more` adds to the report's number. */
  async run(asker: Asker, more: Promise<number> = Promise.resolve(0)): Promise<void> {
    try {
      const [added, answers] = await Promise.all([more, this.askAll(asker.op)]);
      const reports = [...answers.values()];
      const number = reports.reduce((sum, report) => sum + report.number(), added);
      asker.answer(result([...new Set(reports.flatMap(namesOf))], number));
    } catch (error) {
      asker.refuse(error);
    }
  }

  /** Adds a cluster channel to a group at one broker only, since each would store its own copy. */
  async addOnce(asker: Asker): Promise<void> {
    const { op } = asker;
    try {
      let keepers = await this.keepersOf(op);
      if (keepers[0] === undefined || !(await this.ask(keepers[0], op))) {
        await this.ask(this.roster.ownId, op);
        // Others may be doing the same. Whoever looks last sees them all.
        keepers = await this.keepersOf(op);
      }
      const discard = parcel(OpKind.GroupDiscard, op);
      await Promise.all(keepers.slice(1).map((id) => this.ask(id, discard)));
      asker.answer(result());
    } catch (error) {
      asker.refuse(error);
    }
  }

  /** The brokers that have a membership, in an order that all agree on. */
  private async keepersOf({ name, other }: Parcel): Promise<string[]> {
    const answers = await this.askAll(parcel(OpKind.GroupMembers, { name }));
    return [...answers.keys()].filter((id) => namesOf(answers.get(id)!).includes(other)).sort();
  }

  private async askAll(op: Parcel): Promise<Map<string, Report>> {
    const ids = [this.roster.ownId, ...this.roster.others];
    const reports = await Promise.all(ids.map((id) => this.ask(id, op)));
    return new Map(reports.flatMap((report, index) => (report ? [[ids[index]!, report]] : [])));
  }

  private async ask(id: string, op: Parcel): Promise<Report | undefined> {
    if (id === this.roster.ownId) return collect(op, (asker) => this.home.apply(asker));
    const subject = this.subjects.broker(id);
    const report = await collect(op, (asker, gone) => this.exchanges.ask(subject, asker, gone));
    if (!report) this.roster.forget(id);
    return report;
  }
}

/** Gives nothing for a broker that has gone or fallen silent. */
function collect(
  op: Parcel,
  ask: (asker: Asker, gone: () => void) => void,
): Promise<Report | undefined> {
  return new Promise((resolve, reject) => {
    const asker = new Asker(op, ({ kind, mode, bodies }) => {
      if (kind === OpKind.Result) resolve(readReport(bodies));
      else if (mode === (Code.OUTCOME_UNKNOWN as number)) resolve(undefined);
      else reject(errorFrom(mode, Buffer.from(bodies).toString()));
    });
    ask(asker, () => resolve(undefined));
  });
}
