const WHOLE = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const TENTHS = new Intl.NumberFormat("en", { maximumFractionDigits: 1 });
const SHORT = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const SIZES = { B: 1, KiB: 2 ** 10, MiB: 2 ** 20, GiB: 2 ** 30, TiB: 2 ** 40 };
const DURATIONS = { ms: 1, s: 1000, min: 60_000, h: 3_600_000, d: 86_400_000 };

export const count = (value: number): string => (value < 10 ? TENTHS : WHOLE).format(value);
export const shortCount = (value: number): string => SHORT.format(value);
/** Exact for as long as it fits a narrow column. */
export const figure = (value: number): string => (value < 1e6 ? count : shortCount)(value);
export const plural = (value: number, noun: string): string =>
  `${count(value)} ${noun}${value === 1 ? "" : "s"}`;

function scaled(value: number, units: Record<string, number>): string {
  const entries = Object.entries(units);
  const [unit, scale] = entries.findLast(([, least]) => value >= least) ?? entries[0]!;
  return `${count(value / scale)} ${unit}`;
}

export const size = (bytes: number): string => scaled(bytes, SIZES);
export const duration = (ms: number): string => scaled(ms, DURATIONS);

export const timeOfDay = (ms: number): string =>
  new Date(ms).toLocaleTimeString("en", { hourCycle: "h23", timeStyle: "medium" });
export const dateAndTime = (ms: number): string =>
  `${new Date(ms).toLocaleDateString("en", { dateStyle: "medium" })}, ${timeOfDay(ms)}`;

/** Each UTF-16 unit, as in a JavaScript string. */
const spellOut = (text: string): string =>
  text.replace(/./gs, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`);

/** Spells out the characters that would be invisible, or reorder the text round them. */
export const visible = (text: string): string =>
  text.replace(/(?![\t\n]|\r\n)[\p{Cc}\p{Bidi_Control}\u200b\u2028\u2029\ufeff]/gu, spellOut);

/** Stricter, so that "jobs " is not purged for "jobs". Emoji and some scripts need their joiners. */
export const visibleName = (name: string): string =>
  visible(name).replace(
    /^ | $|[^\S ]|(?!(?<=\P{ASCII})(?:\u200c|\u200d|\ufe0f))\p{Default_Ignorable_Code_Point}/gu,
    spellOut,
  );
