import { withoutSecrets } from "../util/address";
import { escapeControls } from "../util/names";

/** A URL may be given in the wrong place, and be echoed as a file's name or an unknown flag. */
export function safeToShow(message: string): string {
  return escapeControls(message.replace(/\b[\w+]{1,32}:\/\/\S*@/g, withoutSecrets));
}

export function log(message: string): void {
  process.stderr.write(`headrace: ${safeToShow(message)}\n`);
}

/** Resolves once the system has the text, or to false if the reader has gone. */
export function write(text: string): Promise<boolean> {
  return new Promise((resolve, reject) => {
    process.stdout.write(text, (error?: NodeJS.ErrnoException | null) => {
      if (!error) resolve(true);
      else if (error.code === "EPIPE" || error.code === "ECONNRESET") resolve(false);
      else reject(error);
    });
  });
}

/** Tabs stay, since they can neither move the cursor back nor start a line. */
function escapeLine(line: string): string {
  return line.includes("\t")
    ? line.split("\t").map(escapeControls).join("\t")
    : escapeControls(line);
}

export function print(lines: readonly string[]): Promise<boolean> {
  return write(lines.map((line) => `${escapeLine(line)}\n`).join(""));
}

/** Aborts at the first SIGINT or SIGTERM, with its name as the reason. The second ends the process. */
export function stopController(): AbortController {
  const controller = new AbortController();
  const stop = (signal: NodeJS.Signals): void => {
    process.off("SIGINT", stop).off("SIGTERM", stop);
    controller.abort(signal);
  };
  process.on("SIGINT", stop).on("SIGTERM", stop);
  return controller;
}

/** Aligns all but the last column to the right. Names go last, since their width is unknown. */
export function table(rows: readonly (readonly (string | number)[])[]): string[] {
  const widths: number[] = [];
  for (const row of rows) {
    row.slice(0, -1).forEach((cell, at) => {
      widths[at] = Math.max(widths[at] ?? 0, String(cell).length);
    });
  }
  return rows.map((row) =>
    row.map((cell, at) => String(cell).padStart(widths[at] ?? 0)).join("  "),
  );
}

/** East Asian characters and emoji take two columns. So, to be safe, does all that lies among them. */
function widthOf(character: string): number {
  if (/\p{Mn}/u.test(character) && character !== "\ufe0f") return 0;
  return character >= "\u1100" && character !== "…" && character !== "\ufe0f" ? 2 : 1;
}

/** Cuts a line to fit, and marks the cut. Part of a number would read as a smaller one. */
export function fit(line: string, columns: number): string {
  let width = 0;
  let kept = "";
  for (const character of line) {
    width += widthOf(character);
    if (width < columns) kept += character;
  }
  if (width <= columns) return line;
  const isInNumber = /[\d.]/.test(line.charAt(kept.length));
  return `${isInNumber ? kept.replace(/(?<!\S)[\d.]+$/, "") : kept}…`;
}
