import { createHash } from "node:crypto";
import { parseWildcard, type Syntax, type Wildcard } from "./wildcards";

/** With a prefix and a hash, this still fits in a name. */
const HEAD_BYTES = 128;
const MAX_REMEMBERED = 1000;

const unescape = (name: string): string =>
  name.replace(/%([0-9a-f]{2})/g, (_, code: string) => String.fromCharCode(parseInt(code, 16)));

const escape = (route: string): string =>
  route.toWellFormed().replace(/[%*!\p{Cc}]/gu, (character) => {
    return `%${character.charCodeAt(0).toString(16).padStart(2, "0")}`;
  });

function head(text: string): string {
  return text.slice(0, new TextEncoder().encodeInto(text, new Uint8Array(HEAD_BYTES)).read);
}

/** Any route as part of a name. One that is too long ends in its hash. */
function fitted(route: string): string {
  const escaped = escape(route);
  if (Buffer.byteLength(escaped) <= HEAD_BYTES) return escaped;
  return `${head(escaped)}#${createHash("sha256").update(route).digest("base64url")}`;
}

function remembering(nameOf: (route: string) => string): (route: string) => string {
  const names = new Map<string, string>();
  return (route) => {
    let name = names.get(route);
    if (name !== undefined) return name;
    if (names.size === MAX_REMEMBERED) names.clear();
    names.set(route, (name = nameOf(route)));
    return name;
  };
}

/** The names at the broker. A route is a pattern as Nest turns it into text. */
export class Names {
  /** Making a name, and then looking up a new string, would be a large part of a message's cost. */
  readonly responder = remembering((route) => `${this.prefix}.request.${fitted(route)}`);
  readonly group = remembering((route) => `${this.prefix}.event.${fitted(route)}`);

  constructor(private readonly prefix: string) {}

  /** Covers the group of every route that starts so. */
  groupsFrom(start: string): string {
    return `${this.prefix}.event.${head(escape(start))}*`;
  }

  /** The inverse of `group`, for a route that was not shortened. */
  routeOf(group: string): string {
    return unescape(group.slice(`${this.prefix}.event.`.length));
  }

  /** The group that lists the responders with wildcards: each has a member that is named after it. */
  get wildcardResponders(): string {
    return `${this.prefix}.wildcards`;
  }

  wildcardResponder({ syntax, pattern }: Wildcard): string {
    return `${this.prefix}.request.%${syntax}(${escape(pattern)})`;
  }

  /** The wildcard that a member of `wildcardResponders` stands for. */
  wildcardOf(member: string): Wildcard | undefined {
    const [, syntax, pattern] = /\.request\.%(nats|redis)\((.*)\)\./s.exec(member) ?? [];
    return pattern ? parseWildcard(syntax as Syntax, unescape(pattern)) : undefined;
  }

  queue(queue: string): string {
    return `${this.prefix}.queue.${queue}`;
  }

  /** For a queue's events of one group. The brackets keep it apart from a name of dead letters. */
  handover(queue: string, group: string): string {
    return `${this.prefix}.queue.${fitted(`${queue}(${this.routeOf(group)})`)}`;
  }
}
