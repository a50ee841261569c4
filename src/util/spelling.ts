import { distance } from "fastest-levenshtein";

/** Case, separators and a unit are what people most often get wrong. */
const stemOf = (word: string): string =>
  word.toLowerCase().replace(/[-_]|(?<=...)(ms|seconds|bytes)$/g, "");

const lettersOf = (word: string): string => [...word].sort().join("");

/** Two swapped letters are one slip. */
function slips(given: string, known: string): number {
  const edits = distance(given, known);
  return edits === 2 && lettersOf(given) === lettersOf(known) ? 1 : edits;
}

/** The known word that was probably meant, if any is close. */
export function likelyMeant(word: string, known: readonly string[]): string | undefined {
  const given = stemOf(word);
  const allowed = Math.max(1, Math.floor(given.length / 4));
  const [closest] = known
    .map((candidate) => ({ candidate, count: slips(given, stemOf(candidate)) }))
    .filter(({ count }) => count <= allowed)
    .sort((a, b) => a.count - b.count);
  if (closest) return closest.candidate;
  const longer = known.filter((candidate) => stemOf(candidate).startsWith(given));
  return given.length >= 4 && longer.length === 1 ? longer[0] : undefined;
}
