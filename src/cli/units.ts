import { quote } from "../util/names";
import { InputError } from "./failure";

/** A quantity that may be written as text. */
export interface Unit {
  name: string;
  /** All that `parse` takes. The JSON Schema uses it too, so it has no flags. */
  pattern: RegExp;
  parse: (text: string) => number;
}

const MS = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };
const BINARY = { B: 1, KiB: 2 ** 10, MiB: 2 ** 20, GiB: 2 ** 30, TiB: 2 ** 40 };
const DECIMAL = { kB: 1e3, KB: 1e3, MB: 1e6, GB: 1e9, TB: 1e12 };

function unit(name: string, pattern: RegExp, example: string, read: Unit["parse"]): Unit {
  const parse = (text: string): number => {
    if (pattern.test(text.trim())) return read(text.trim());
    throw new InputError(`expected ${example}, not ${quote(text)}`);
  };
  return { name, pattern, parse };
}

const amount = (scales: object): string => `\\d+(\\.\\d+)?\\s?(${Object.keys(scales).join("|")})?`;

function scaled(text: string, scales: Record<string, number>): number {
  const exact = parseFloat(text) * (scales[text.replace(/^[\d.\s]+/, "")] ?? 1);
  return exact > 0 ? Math.max(1, Math.round(exact)) : 0;
}

export const duration = unit(
  "duration",
  new RegExp(`^(${amount(MS)}|[Ii]nfinity)$`),
  "a duration such as 500ms, 30s, 5m, 2h, 1d or infinity",
  (text) => (/^i/i.test(text) ? Infinity : scaled(text, MS)),
);

export const size = unit(
  "size",
  new RegExp(`^${amount({ ...BINARY, ...DECIMAL })}$`),
  "a size such as 512B, 64KiB, 64MiB, 1GiB or 10MB",
  (text) => scaled(text, { ...BINARY, ...DECIMAL }),
);

export const mode = unit("mode", /^(0o?)?[0-7]{3}$/, "octal permissions such as 660", (text) =>
  parseInt(text.slice(-3), 8),
);

export const integer = unit("number", /^\d+$/, "a whole number", Number);
export const signedInteger = unit("number", /^[+-]?\d+$/, "a whole number", Number);

/** An option's name tells its unit, at any depth. */
export function unitOf(key: string): Unit | undefined {
  if (key.endsWith("Ms")) return duration;
  if (key.endsWith("Bytes")) return size;
  return key === "ipcMode" ? mode : undefined;
}

function format(value: number, scales: Record<string, number>): string {
  const entries = Object.entries(scales);
  const [suffix, scale] = entries.findLast(([, least]) => value >= least) ?? entries[0]!;
  return `${Number((value / scale).toFixed(1))}${suffix}`;
}

export const formatMessages = (count: number): string =>
  `${count} message${count === 1 ? "" : "s"}`;
export const formatDuration = (ms: number): string => format(Math.round(ms), MS);
export const formatSize = (bytes: number): string => format(Math.round(bytes), BINARY);
