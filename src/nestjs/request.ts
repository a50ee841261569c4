import type { Client } from "../api/client";
import { HeadraceError } from "../api/errors";
import { quote } from "../util/names";
import type { Names } from "./names";
import type { Body, RoutedBody } from "./packets";

/** Nest's callers set their own limit, with the `timeout` operator. */
const NO_TIMEOUT = { timeoutMs: Infinity };

type Step = IteratorResult<unknown>;

/** One request. It goes to the route's own responder, or else to one whose wildcard matches. */
export class Request {
  private replies: AsyncIterator<unknown>;
  private isCancelled = false;

  constructor(
    private readonly client: Client,
    private readonly names: Names,
    private readonly route: string,
    private readonly body: Body,
  ) {
    this.replies = client.requestStream(names.responder(route), body, NO_TIMEOUT);
  }

  /** The first call sends it. */
  next(): Promise<Step> {
    return this.replies.next();
  }

  cancel(): void {
    this.isCancelled = true;
    void this.replies.return?.();
  }

  /** For when the first `next` has failed. It throws unless a wildcard can take the request. */
  async tryWildcard(error: unknown): Promise<Step> {
    if (!(error instanceof HeadraceError && error.code === "NO_RESPONDER")) throw error;
    const { client, names, route } = this;
    // A key may lack the permission to ask, and then the first error is the one that matters.
    const members = await client.groupMembers(names.wildcardResponders).catch(() => []);
    const wildcard = members
      .sort()
      .map((member) => names.wildcardOf(member))
      .find((each) => each?.matches(route));
    if (!wildcard || this.isCancelled) {
      const text = `No running service has a @MessagePattern for ${quote(route)}.`;
      throw new HeadraceError("NO_RESPONDER", text, { cause: error });
    }
    const body: RoutedBody = [route, this.body];
    this.replies = client.requestStream(names.wildcardResponder(wildcard), body, NO_TIMEOUT);
    return this.replies.next();
  }
}
