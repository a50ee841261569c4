import { escapeControls } from "../util/names";

export function log(message: string): void {
  process.stderr.write(`headrace: ${escapeControls(message)}\n`);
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
