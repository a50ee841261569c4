import { errorFrom } from "../wire/read-batch";
import { namesOf, readReport } from "../wire/report";
import { Code, OpKind, type Report } from "../wire/schema";
import { Asker } from "./asker";
import type { Exchanges } from "./exchanges";
import type { Home } from "./home";
import { type Parcel, result } from "./parcel";
import type { Roster } from "./roster";
import type { Subjects } from "./subjects";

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
    const here = collect(asker.op, (own) => this.home.apply(own));
    const elsewhere = this.roster.others.map((id) =>
      collect(asker.op, (own, gone) =>
        this.exchanges.ask(this.subjects.broker(id), own, gone),
      ).then((report) => {
        if (!report) this.roster.forget(id);
        return report;
      }),
    );
    try {
      const [added, ...answers] = await Promise.all([more, here, ...elsewhere]);
      const reports = answers.filter((report) => report !== undefined);
      const number = reports.reduce((sum, report) => sum + report.number(), added);
      asker.answer(result([...new Set(reports.flatMap(namesOf))], number));
    } catch (error) {
      asker.refuse(error);
    }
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
