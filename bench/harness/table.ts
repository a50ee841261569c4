import type { Result, Row, Verdict } from "./run";
import { labelOf } from "./transport";

/** Three significant digits. */
function formatNumber(value: number): string {
  if (!Number.isFinite(value)) return "n/a";
  return value.toLocaleString("en", { maximumSignificantDigits: 3 });
}

export function formatValue(value: number, unit: Result["unit"]): string {
  if (unit !== "msg/s") return `${formatNumber(value)}${unit.startsWith("%") ? "" : " "}${unit}`;
  return value >= 1e5 ? `${formatNumber(value / 1e6)} M/s` : `${formatNumber(value)}/s`;
}

function formatVerdict({ ratio, target, met }: Verdict, { better, unit }: Result): string {
  const bound = "value" in target ? formatValue(target.value, unit) : `${target.ratio}×`;
  const against = "of" in target ? ` ${target.of}` : "";
  const subject = "detail" in target ? `${target.detail}: ` : "";
  const measured = ratio === undefined ? "" : `${formatNumber(ratio)}×${against}, `;
  return `${subject}${measured}target ${better === "higher" ? "≥" : "≤"} ${bound}: ${met ? "met" : "MISSED"}`;
}

function cellsOf(row: Row, result: Result): string[] {
  const name = `  ${labelOf(row)}`;
  if (!row.figures) return [name, `skipped: ${row.skipped}`];
  const { value, min, max, cpuNsPerMessage: cpu, serverPeakMiB: peak, details = {} } = row.figures;
  const spread = min === max ? "" : `±${Math.round((50 * (max - min)) / value)}%`;
  const notes = Object.entries(details).map(
    ([label, figure]) => `${label} ${formatNumber(figure)}`,
  );
  const verdicts = (row.verdicts ?? []).map((verdict) => formatVerdict(verdict, result));
  return [
    name,
    formatValue(value, result.unit),
    spread,
    row.stolenPercent === undefined ? "" : `${row.stolenPercent.toFixed(1)}%`,
    cpu === undefined ? "" : `${formatNumber(cpu)} ns`,
    peak === undefined ? "" : `${formatNumber(peak)} MiB`,
    [notes.join(", "), ...verdicts].filter(Boolean).join("; "),
  ];
}

const WIDTHS = [42, 16, 8, 8, 13, 13];
const line = (cells: string[]): string =>
  cells
    .map((cell, index) => cell.padEnd(WIDTHS[index] ?? 0))
    .join("")
    .trimEnd();

export const TABLE_HEAD = line(["", "median", "spread", "stolen", "CPU/message", "server peak"]);

export function formatResult(result: Result): string {
  const rows = result.rows.map((row) => line(cellsOf(row, result)));
  return [`${result.title} [${result.id}]`, ...rows].join("\n");
}
