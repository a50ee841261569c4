import type { History, Level, Rate } from "../answers.js";
import { element, setText } from "./dom.js";
import { figure, shortCount, timeOfDay } from "./format.js";

const MIN_SPAN_S = 60;
const FONT = "11px Inter, system-ui, sans-serif";

export interface Series {
  key: Rate | Level;
  label: string;
  /** The name of a colour in the style sheet. */
  color: string;
}

const colorOf = (name: string): string =>
  getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);

function optionsFor(series: readonly Series[], onCursor: () => void): uPlot.Options {
  const axis = { font: FONT, stroke: () => colorOf("muted"), ticks: { show: false } };
  return {
    width: 0,
    height: 0,
    padding: [8, 4, 0, 0],
    legend: { show: false },
    cursor: { y: false, drag: { x: false, y: false }, points: { show: false } },
    hooks: { setCursor: [onCursor] },
    scales: {
      x: { range: (_, first, last) => [Math.min(first, last - MIN_SPAN_S), last] },
      y: { range: (_, _least, most) => [0, Math.max(4, most * 1.15)] },
    },
    axes: [
      {
        ...axis,
        size: 24,
        space: 90,
        grid: { show: false },
        // A label at the very edge would be cut.
        values: ({ scales: { x } }, times) =>
          times.map((time) =>
            (x!.max! - time) / (x!.max! - x!.min!) < 0.08 ? "" : timeOfDay(time * 1000),
          ),
      },
      {
        ...axis,
        size: 42,
        space: 28,
        grid: { stroke: () => colorOf("line"), width: 1 },
        values: (_, values) => values.map(shortCount),
      },
    ],
    series: [
      {},
      ...series.map(({ color }, index) => ({
        stroke: () => colorOf(color),
        fill: () => (index === 0 ? `${colorOf(color)}18` : "transparent"),
        width: 1.75,
        points: { show: false },
      })),
    ],
  };
}

/** Lines over time, under their latest values, or those at the pointer. */
export class Plot {
  private readonly chart: uPlot;
  private readonly values: HTMLElement[];
  private readonly pointedAt = element("span", "pointed-at");

  constructor(
    card: HTMLElement,
    private readonly series: readonly Series[],
  ) {
    this.values = series.map(() => element("dd", "", "–"));
    const legend = series.map(({ label, color }, index) => {
      const item = element("div", "", element("dt", "", label), this.values[index]!);
      item.style.setProperty("--tone", `var(--${color})`);
      return item;
    });
    const area = element("div", "plot");
    const heading = card.querySelector("h2")!;
    area.role = "img";
    area.ariaLabel = `${heading.textContent}, over the last minutes`;
    heading.append(this.pointedAt);
    card.append(element("dl", "legend", ...legend), area);

    const options = optionsFor(series, () => this.showValues());
    this.chart = new uPlot(options, [[], ...series.map(() => [])], area);
    new ResizeObserver(() => {
      const { clientWidth: width, clientHeight: height } = area;
      if (width > 0) this.chart.setSize({ width, height });
    }).observe(area);
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () =>
      this.chart.redraw(),
    );
  }

  show(history: History): void {
    this.chart.setData([history.time, ...this.series.map(({ key }) => history[key])]);
    this.showValues();
  }

  private showValues(): void {
    const [times, ...columns] = this.chart.data;
    const pointed = this.chart.cursor.idx ?? -1;
    const time = times[pointed];
    setText(this.pointedAt, time === undefined ? "" : `at ${timeOfDay(time * 1000)}`);
    columns.forEach((column, index) => {
      const value = column[time === undefined ? times.length - 1 : pointed];
      setText(this.values[index]!, typeof value === "number" ? figure(value) : "–");
    });
  }
}
