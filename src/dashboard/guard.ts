import { randomBytes, timingSafeEqual } from "node:crypto";
import type { IncomingMessage } from "node:http";
import { isIP } from "node:net";
import { hostname } from "node:os";
import { Refusal } from "./refusal";

/** On every answer. The token is in the URL, so no other site may be told that or embed it. */
export const SECURITY_HEADERS = {
  "Content-Security-Policy":
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
  "Referrer-Policy": "no-referrer",
  "Cross-Origin-Opener-Policy": "same-origin",
  "Cross-Origin-Resource-Policy": "same-origin",
  "X-Content-Type-Options": "nosniff",
  "Cache-Control": "no-store",
};

/** Decides which requests are the user's own. */
export class Guard {
  readonly token = randomBytes(24).toString("hex");
  private readonly hostNames: Set<string>;

  /** With `isOnEveryAddress`, any address or the machine's name may lead here. */
  constructor(
    ownNames: readonly string[],
    private readonly isOnEveryAddress: boolean,
  ) {
    const names = ["localhost", "127.0.0.1", "::1", ...ownNames];
    if (isOnEveryAddress) names.push(hostname());
    this.hostNames = new Set(names.map((name) => name.toLowerCase()));
  }

  /** Returns what follows the token in the path. Throws a Refusal. */
  admit({ headers }: IncomingMessage, path: string): string {
    const { host = "", origin, "sec-fetch-site": site = "none" } = headers;
    if (!this.isOwnHost(host))
      throw new Refusal(403, "The dashboard does not answer to this host name.");
    // A link on another site may open the page, which changes nothing.
    const opensPage = headers["sec-fetch-dest"] === "document" && path.endsWith("/");
    const isOwnSite = site === "none" || site === "same-origin" || opensPage;
    if (!isOwnSite || (origin !== undefined && origin !== `http://${host}`))
      throw new Refusal(403, "The dashboard does not answer other sites.");

    const given = Buffer.from(path.split("/")[1] ?? "");
    const token = Buffer.from(this.token);
    if (given.length !== token.length || !timingSafeEqual(given, token)) {
      throw new Refusal(
        403,
        "This address lacks the dashboard's token, which is new at each start. Open the whole address that it gave.",
      );
    }
    return path.slice(1 + token.length);
  }

  /** Any port will do, since a tunnel or a container may change it. */
  private isOwnHost(header: string): boolean {
    const [, ipv6, other] = /^(?:\[([\da-f:.]+)\]|([^:]+))(?::\d+)?$/i.exec(header) ?? [];
    const name = (ipv6 ?? other ?? "").toLowerCase();
    return this.hostNames.has(name) || (this.isOnEveryAddress && isIP(name) !== 0);
  }
}
