import type { Result, Row } from "./run";
import { formatValue } from "./table";
import { preferring } from "./transport";

const WIDTH = 900;
const PANEL_WIDTH = 440;
const LABEL_WIDTH = 165;
const BAR_WIDTH = 190;
const ROW_HEIGHT = 17;
const COLOURS: Record<Row["role"], string> = {
  subject: "#0969da",
  peer: "#8c959f",
  reference: "#d0d7de",
};

function text(x: number, y: number, content: string, attributes = ""): string {
  const escaped = content.replace(/[&<>]/g, (character) => `&#${character.charCodeAt(0)};`);
  return `<text x="${x}" y="${y}" ${attributes}>${escaped}</text>`;
}

/** Each panel has its own linear scale from zero. */
function panel({ title, unit, better, rows }: Result, x: number, y: number): string[] {
  const longest = Math.max(...rows.map((row) => row.figures?.value ?? 0));
  const heading = better === "lower" ? `${title} (lower is better)` : title;
  const bars = rows.flatMap((row, index) => {
    const { name, role, figures } = row;
    const top = y + 8 + index * ROW_HEIGHT;
    const left = x + LABEL_WIDTH;
    const width = Math.max(1, Math.round(((figures?.value ?? 0) / longest) * BAR_WIDTH));
    return [
      text(left - 8, top + 11, name, 'text-anchor="end"'),
      `<rect x="${left}" y="${top}" width="${width}" height="13" fill="${COLOURS[role]}"/>`,
      text(left + width + 6, top + 11, figures ? formatValue(figures.value, unit) : "skipped"),
    ];
  });
  return [text(x, y, heading, 'font-weight="bold" font-size="13"'), ...bars];
}

/** Draws the rows on TCP, which is the default address. */
export function drawChart(all: Result[], captions: string[]): string {
  const results = all.map((result) => ({ ...result, rows: preferring("TCP", result.rows) }));
  const parts: string[] = [];
  let y = 28;
  for (let index = 0; index < results.length; index += 2) {
    const pair = results.slice(index, index + 2);
    parts.push(...pair.flatMap((result, column) => panel(result, 16 + column * PANEL_WIDTH, y)));
    y += 40 + ROW_HEIGHT * Math.max(...pair.map(({ rows }) => rows.length));
  }
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${y + ROW_HEIGHT * captions.length}" ` +
      'font-family="sans-serif" font-size="12" fill="#1f2328">',
    '<rect width="100%" height="100%" fill="#ffffff"/>',
    ...parts,
    ...captions.map((line, index) => text(16, y + index * ROW_HEIGHT, line, 'fill="#59636e"')),
    "</svg>\n",
  ].join("\n");
}
