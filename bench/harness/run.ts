import { Scope, Unavailable } from "./scope";
import { labelOf, preferring } from "./transport";
import { machineTicks } from "./usage";
import { type Contender, type Round, type Sample, type Target, type Workload } from "./workload";

const STEP_DEADLINE_MS = 90_000;

interface Settings {
  rounds: number;
  seconds: number;
  quick: boolean;
  progress(text: string): void;
}

/** Each figure is the median of the rounds. */
export interface Figures extends Sample {
  min: number;
  max: number;
}

export interface Verdict {
  /** To the peer that it is compared with, if any. */
  ratio?: number;
  target: Target;
  met: boolean;
}

export interface Row extends Pick<Contender, "name" | "role" | "transport"> {
  figures?: Figures;
  /** The share of all cores' time that the host took during its rounds. Only Linux tells. */
  stolenPercent?: number;
  skipped?: string;
  /** A subject has one for each target that could be judged. */
  verdicts?: Verdict[];
}

export interface Result extends Pick<Workload, "id" | "title" | "unit" | "better"> {
  rows: Row[];
}

function median(values: (number | undefined)[]): number | undefined {
  const sorted = values.filter((value) => value !== undefined).sort((a, b) => a - b);
  if (sorted.length === 0) return undefined;
  return (sorted[(sorted.length - 1) >> 1]! + sorted[sorted.length >> 1]!) / 2;
}

function summarise(samples: Sample[]): Figures {
  const values = samples.map(({ value }) => value);
  const labels = Object.keys(samples[0]?.details ?? {});
  return {
    value: median(values)!,
    min: Math.min(...values),
    max: Math.max(...values),
    cpuNsPerMessage: median(samples.map((sample) => sample.cpuNsPerMessage)),
    serverCpuNsPerMessage: median(samples.map((sample) => sample.serverCpuNsPerMessage)),
    serverPeakMiB: samples.at(-1)?.serverPeakMiB,
    details: Object.fromEntries(
      labels.map((label) => [label, median(samples.map((sample) => sample.details?.[label]))!]),
    ),
  };
}

/** A ratio needs a peer: with all of them skipped, there is no verdict. */
function judge(
  own: Figures,
  target: Target,
  better: Workload["better"],
  rows: Row[],
): Verdict | undefined {
  const meets = (figure: number, bound: number): boolean =>
    better === "higher" ? figure >= bound : figure <= bound;
  if ("value" in target) return { target, met: meets(own.value, target.value) };
  const figureOf = ({ value, details }: Figures): number =>
    target.detail ? details![target.detail]! : value;
  const peers = rows.flatMap(({ name, role, figures }) =>
    figures && (target.of ? name === target.of : role === "peer") ? [figureOf(figures)] : [],
  );
  if (peers.length === 0) return undefined;
  const ratio = figureOf(own) / (better === "higher" ? Math.max(...peers) : Math.min(...peers));
  return { ratio, target, met: meets(ratio, target.ratio) };
}

function withDeadline(
  step: Promise<void>,
  name: string,
  deadlineMs = STEP_DEADLINE_MS,
): Promise<void> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => reject(new Error(`${name} is stuck`)), deadlineMs);
    void step.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}

/** Contenders take turns within each round, so that a change in the machine affects them all. */
export async function runWorkload(workload: Workload, settings: Settings): Promise<Result> {
  const { id, title, unit, better, contenders, fixedRounds, deadlineMs } = workload;
  const rounds = Math.min(settings.rounds, fixedRounds ?? Infinity);
  const rows: Row[] = contenders.map(({ name, role, transport }) => ({ name, role, transport }));
  const ticks = contenders.map(() => ({ all: 0, stolen: 0 }));
  const samples = contenders.map((): Sample[] => []);
  const prepared: Round[] = [];
  const scope = new Scope();

  const forEach = async (stage: string, step: (index: number) => Promise<void>): Promise<void> => {
    for (const [index, row] of rows.entries()) {
      if (row.skipped) continue;
      settings.progress(`${id}: ${labelOf(row)}, ${stage}`);
      await withDeadline(step(index), `${id}: ${labelOf(row)}`, deadlineMs).catch(
        (error: unknown) => {
          if (!(error instanceof Unavailable)) throw error;
          row.skipped = error.message;
        },
      );
    }
  };
  try {
    await forEach("warming up", async (index) => {
      const round = (prepared[index] = await contenders[index]!.prepare(scope, settings.quick));
      if (fixedRounds === undefined) await round(settings.seconds * (workload.warmUp ?? 0.7));
    });
    for (let round = 1; round <= rounds; round++) {
      await forEach(`round ${round} of ${rounds}`, async (index) => {
        const before = machineTicks();
        samples[index]!.push(await prepared[index]!(settings.seconds));
        const after = machineTicks();
        ticks[index]!.all += after.all - before.all;
        ticks[index]!.stolen += after.stolen - before.stolen;
      });
    }
  } finally {
    await scope.end();
  }

  for (const [index, row] of rows.entries()) {
    if (row.skipped) continue;
    row.figures = summarise(samples[index]!);
    const { all, stolen } = ticks[index]!;
    if (all > 0) row.stolenPercent = (100 * stolen) / all;
  }
  for (const [index, row] of rows.entries()) {
    if (row.role !== "subject" || !row.figures) continue;
    const { figures } = row;
    const targets = [contenders[index]!.target ?? workload.target ?? []].flat();
    const rivals = preferring(row.transport, rows);
    row.verdicts = targets.flatMap((target) => judge(figures, target, better, rivals) ?? []);
  }
  return { id, title, unit, better, rows };
}
