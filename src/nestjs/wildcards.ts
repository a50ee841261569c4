export type Syntax = "nats" | "redis";

/** A route that stands for many. */
export interface Wildcard {
  syntax: Syntax;
  pattern: string;
  /** What they all start with. */
  start: string;
  matches(route: string): boolean;
}

/** `*` is one token, and a final `>` is one or more. */
function natsWildcard(pattern: string): Wildcard | undefined {
  const tokens = pattern.split(".");
  const isOpen = tokens.at(-1) === ">";
  const isWild = (token: string, at: number): boolean =>
    token === "*" || (isOpen && at === tokens.length - 1);
  const first = tokens.findIndex(isWild);
  if (first < 0) return undefined;
  return {
    syntax: "nats",
    pattern,
    start: [...tokens.slice(0, first), ""].join("."),
    matches(route) {
      const given = route.split(".");
      if (isOpen ? given.length < tokens.length : given.length !== tokens.length) return false;
      return tokens.every((token, at) => isWild(token, at) || token === given[at]);
    },
  };
}

const literal = (text: string): string => text.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&");

/** `*` is any text, `?` one character and `[a-c]` one of a set. `\` escapes the next character. */
function redisWildcard(pattern: string): Wildcard | undefined {
  const first = pattern.search(/[*?[\\]/);
  if (first < 0) return undefined;
  const source = pattern.replace(/\\.|\[(?:\\.|[^\]\\])+\]|./gs, (piece) => {
    if (piece === "*") return ".*";
    if (piece === "?") return ".";
    if (piece.length > 1 && piece.startsWith("[")) return piece.replace(/\\(\w)/g, "$1");
    return literal(piece.at(-1)!);
  });
  const expression = new RegExp(`^${source}$`, "s");
  return {
    syntax: "redis",
    pattern,
    start: pattern.slice(0, first),
    matches: (route) => expression.test(route),
  };
}

/** Undefined if the route has no wildcard, or is an object's. */
export function parseWildcard(syntax: Syntax, route: string): Wildcard | undefined {
  if (route.startsWith("{")) return undefined;
  return syntax === "nats" ? natsWildcard(route) : redisWildcard(route);
}
