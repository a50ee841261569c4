import { createHash } from "node:crypto";

/** With a prefix and a hash, this still fits in a name. */
const HEAD_BYTES = 128;

const escape = (route: string): string =>
  route.toWellFormed().replace(/[%*!\p{Cc}]/gu, (character) => {
    return `%${character.charCodeAt(0).toString(16).padStart(2, "0")}`;
  });

function head(text: string): string {
  return text.slice(0, new TextEncoder().encodeInto(text, new Uint8Array(HEAD_BYTES)).read);
}

function fitted(route: string): string {
  if (/^[\w.:/{}", -]{0,128}$/.test(route)) return route;
  const escaped = escape(route);
  if (Buffer.byteLength(escaped) <= HEAD_BYTES) return escaped;
  return `${head(escaped)}#${createHash("sha256").update(route).digest("base64url")}`;
}

/** The names at the broker. A route is a pattern as Nest turns it into text. */
export class Names {
  constructor(private readonly prefix: string) {}

  responder(route: string): string {
    return `${this.prefix}.request.${fitted(route)}`;
  }

  group(route: string): string {
    return `${this.prefix}.event.${fitted(route)}`;
  }

  /** Covers the group of every route that starts so. */
  groupsFrom(start: string): string {
    return `${this.prefix}.event.${head(escape(start))}*`;
  }

  /** The inverse of `group`, for a route that was not shortened. */
  routeOf(group: string): string {
    return group
      .slice(`${this.prefix}.event.`.length)
      .replace(/%([0-9a-f]{2})/g, (_, code: string) => String.fromCharCode(parseInt(code, 16)));
  }

  queue(queue: string): string {
    return `${this.prefix}.queue.${queue}`;
  }
}
