import { escapeControls } from "../names";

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

export function print(lines: readonly string[]): Promise<boolean> {
  return write(lines.map((line) => `${escapeControls(line)}\n`).join(""));
}

/** Aborts at the first SIGINT or SIGTERM. The second ends the process. */
export function stopController(): AbortController {
  const controller = new AbortController();
  const stop = (): void => {
    process.off("SIGINT", stop).off("SIGTERM", stop);
    controller.abort();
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
