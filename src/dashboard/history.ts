import { clockMs } from "../util/clock";
import { wallClockMs } from "../util/timers";
import type { History, Level, Rate, Reading } from "./answers";

const MAX_SAMPLES = 300;

type Counters = Reading["counters"];
type Sample = Partial<Record<Rate | Level, number>> & { atMs: number };

const RATES = ["accepted", "consumed", "deadLettered"] as const;

/** The last few minutes of rates and depths. */
export class Samples {
  private readonly samples: Sample[] = [];
  private last: { counters: Counters; atMs: number } | undefined;

  add(counters: Counters, atMs = clockMs()): void {
    const { queued = 0, delayed = 0, inFlight = 0 } = counters;
    this.push({
      atMs,
      queued: queued - delayed,
      delayed,
      inFlight,
      ...this.rates(counters, atMs),
    });
    this.last = { counters, atMs };
  }

  /** For a time without counters, or after which they may be another broker's. */
  addGap(): void {
    this.push({ atMs: clockMs() });
    this.last = undefined;
  }

  history(): History {
    const toWallClockMs = wallClockMs() - clockMs();
    const column = (series: Rate | Level): (number | null)[] =>
      this.samples.map((sample) => sample[series] ?? null);
    return {
      time: this.samples.map(({ atMs }) => Math.round(atMs + toWallClockMs) / 1000),
      accepted: column("accepted"),
      consumed: column("consumed"),
      deadLettered: column("deadLettered"),
      queued: column("queued"),
      delayed: column("delayed"),
      inFlight: column("inFlight"),
    };
  }

  private rates(counters: Counters, atMs: number): Partial<Record<Rate, number>> {
    const { last } = this;
    if (!last) return {};
    const rates = RATES.map((name) => {
      const change = (counters[name] ?? 0) - (last.counters[name] ?? 0);
      return [name, Math.round((change * 10_000) / (atMs - last.atMs)) / 10] as const;
    });
    return rates.every(([, rate]) => rate >= 0) ? Object.fromEntries(rates) : {};
  }

  private push(sample: Sample): void {
    if (this.samples.push(sample) > MAX_SAMPLES) this.samples.shift();
  }
}
